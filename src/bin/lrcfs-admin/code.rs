//! `lrcfs-admin code`: the commands that compare, build and verify erasure codes without a store.
//!
//! Each command calls into [`lrcfs::lrc`] and prints the result. A *shape* is a code's parameters
//! (n, k, r and delta), and a *code file* is the JSON form of one particular code. The command line
//! is defined in `code_args.rs`, and `code plan` is in `plan.rs`.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use lrcfs::lrc::{self, Code, CodeFile, Odds};
use serde::{Serialize, Serializer};

use crate::code_args::ErasureCodeCommand;
use crate::print::{Report, ReportText};
use crate::{CommandOutput, render_report};

/// The most bytes that are read from a JSON file that describes an erasure code. This is far more
/// than the widest code needs, however the file is formatted.
const MAX_ERASURE_CODE_FILE_BYTES: u64 = 4 << 20;
/// The width of a percentage bar, in characters.
const PERCENT_BAR_WIDTH: usize = 10;

/// Runs a subcommand of `lrcfs-admin code`, and returns its report as text or as JSON.
pub fn run_erasure_code_command(command: ErasureCodeCommand, json: bool) -> Result<CommandOutput> {
    let load = |path: &Path| {
        Ok::<_, anyhow::Error>(convert_to_lrcfs_error(Code::from_file(
            &read_erasure_code_file(path)?,
        ))?)
    };
    let code = match command {
        ErasureCodeCommand::Plan(args) => return args.run(json),
        ErasureCodeCommand::Odds {
            shape,
            trials,
            seed,
            field_bits,
        } => {
            return render_report(
                &convert_to_lrcfs_error(lrc::odds(
                    shape.to_code_parameters(),
                    trials,
                    seed,
                    field_bits,
                ))?,
                json,
            );
        }
        ErasureCodeCommand::New {
            shape,
            method,
            seed,
        } => match method {
            Some(method) => Code::build_with(shape.to_code_parameters(), method, seed),
            None => Code::build(shape.to_code_parameters(), seed),
        },
        ErasureCodeCommand::Verify { file } => Ok(load(&file)?),
        ErasureCodeCommand::Enlarge { file } => load(&file)?.enlarge(),
        ErasureCodeCommand::Puncture { file, shard } => load(&file)?.puncture(shard),
    };
    render_report(&VerifiedCodeReport(convert_to_lrcfs_error(code)?), json)
}

/// Converts an error of the erasure-code module `lrc` into an [`lrcfs::Error`], whose kind
/// determines the program's exit status.
fn convert_to_lrcfs_error<T>(result: Result<T, lrc::Error>) -> lrcfs::Result<T> {
    Ok(result?)
}

/// Reads and parses the JSON description of an erasure code at `path`. Does not verify the code.
pub fn read_erasure_code_file(path: &Path) -> Result<CodeFile> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            file.take(MAX_ERASURE_CODE_FILE_BYTES)
                .read_to_end(&mut bytes)
        })
        .map_err(|cause| {
            anyhow!(
                "cannot read the code file {}: {cause}; check the path, or make one with \
                 `lrcfs-admin code new --json`",
                path.display()
            )
        })?;
    CodeFile::parse(&bytes).with_context(|| {
        let path = path.display();
        format!("{path} is not a code file, such as `lrcfs-admin code new --json` prints")
    })
}

/// Formats a fraction from 0 to 1 as a bar and a percentage. Both round down, so only exactly 1
/// fills the bar or reads 100%.
pub fn percent_bar(fraction: f64) -> String {
    let filled = (fraction * PERCENT_BAR_WIDTH as f64) as usize;
    let full = "█".repeat(filled);
    let empty = "░".repeat(PERCENT_BAR_WIDTH - filled);
    format!("{full}{empty} {:3}%", (fraction * 100.0) as u32)
}

/// The report of the commands that build, verify or change an erasure code. As text it shows the
/// code's properties, and as JSON it is the full description that `init --code` accepts.
struct VerifiedCodeReport(Code);

impl Serialize for VerifiedCodeReport {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.to_file().serialize(serializer)
    }
}

impl Report for VerifiedCodeReport {
    fn write_text(&self, out: &mut ReportText) {
        let file = self.0.to_file();
        let outlook = self.0.outlook();
        let shape = outlook.shape;
        let distance = file.distance;
        let bound = file.bound;
        let verdict = shape.optimality(distance);
        out.append_line(format!("Code:      {shape}, {}", file.method));
        out.append_line(format!(
            "Distance:  {distance}, verified; the bound is {bound}, so it is {verdict}"
        ));
        if let Some(promised) = shape
            .promised_distance()
            .ok()
            .filter(|&promised| promised > distance)
        {
            let short = promised - distance;
            out.append_line(format!(
                "           {short} short of the {promised} that a larger field would give"
            ));
        }
        out.append_line(format!("Groups:    {:?}", file.groups));
        out.append_line(format!(
            "Repair:    reads {} shards at most",
            outlook.repair_reads
        ));
        out.append_line(format!("Usable:    {}", percent_bar(outlook.usable)));
        out.append_line(format!(
            "Survives:  {}  of losses up to {}",
            percent_bar(1.0),
            outlook.always_survives
        ));
        for larger in outlook.larger_losses {
            let survived = larger.survived;
            let patterns = larger.patterns;
            let losses = larger.losses;
            let share = percent_bar(survived as f64 / patterns as f64);
            out.append_line(format!(
                "           {share}  of losses of {losses}: {survived} of {patterns}"
            ));
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

impl Report for Odds {
    fn write_text(&self, out: &mut ReportText) {
        let reached = self.reached;
        let trials = self.trials;
        let bits = self.field_bits;
        let share = percent_bar(reached as f64 / trials as f64);
        let distance = self.distance;
        out.append_line(format!(
            "{share}  {reached} of {trials} random matrices over GF(2^{bits}) reach distance {distance}."
        ));
    }

    fn exit_code(&self) -> u8 {
        0
    }
}
