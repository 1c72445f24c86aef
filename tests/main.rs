//! One program for all the tests here, since each program costs a link.

mod common;

mod admin_command_line;
mod background;
mod bad_input;
mod code_build;
mod code_command_line;
mod code_odds;
mod code_repair;
mod code_surgery;
mod code_sweep;
mod delete_while_mounted;
mod demo;
mod faults;
mod heal_modes;
mod help;
mod kernel_cache;
mod layering;
mod local_rebuild;
mod lost_shards;
mod monitoring;
mod mount_helper;
mod newer_store;
mod no_mount;
mod operations;
mod posix;
mod recover;
mod replace;
mod reshape;
mod round_trip;
mod sample;
mod scrub_rot;
mod service;
mod space;
mod terminal;
mod too_many_lost;
