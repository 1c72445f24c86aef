#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| lrcfs::fuzzing::stream::run(input));
