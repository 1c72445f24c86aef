//! ISA-L's Reed-Solomon code, through the entry points for one instruction set.
//!
//! Its own dispatch always takes the best that the processor has, and the `erasure-isa-l` crate
//! wraps only that, so the others are declared here.

use std::ffi::{c_int, c_uint};
use std::ptr;

use anyhow::{Result, ensure};
use erasure_isa_l::gf;

use crate::stripe::{Apply, DATA, PARITY};

const OLDEST: [u32; 3] = [2, 32, 0];

/// The bytes of table for each coefficient.
const TABLE: usize = 32;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type Encode = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, Sources, Targets);
type Sources = *const *const u8;
type Targets = *const *mut u8;

unsafe extern "C" {
    safe fn isal_get_version() -> c_uint;
    fn ec_init_tables_base(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_init_tables_gfni(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data_avx2(len: c_int, k: c_int, rows: c_int, t: *const u8, s: Sources, o: Targets);
    fn ec_encode_data_avx2_gfni(
        len: c_int,
        k: c_int,
        rows: c_int,
        t: *const u8,
        s: Sources,
        o: Targets,
    );
    fn ec_encode_data_avx512_gfni(
        len: c_int,
        k: c_int,
        rows: c_int,
        t: *const u8,
        s: Sources,
        o: Targets,
    );
}

/// The version that was linked, unless it is too old to be a fair rival.
pub fn version() -> Result<String> {
    let parts = [16, 8, 0].map(|shift| isal_get_version() >> shift & 0xFF);
    let text = |parts: [u32; 3]| parts.map(|part| part.to_string()).join(".");
    let (linked, oldest) = (text(parts), text(OLDEST));
    ensure!(parts >= OLDEST, "ISA-L is {linked}; {oldest} is needed");
    Ok(linked)
}

/// ISA-L's counterpart of one of our kernels.
pub struct Rival {
    /// The name of our kernel.
    pub kernel: &'static str,
    is_supported: fn() -> bool,
    init_tables: InitTables,
    encode: Encode,
}

pub static RIVALS: [Rival; 3] = [
    Rival {
        kernel: "gfni-avx512",
        is_supported: || {
            is_x86_feature_detected!("gfni")
                && is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl")
        },
        init_tables: ec_init_tables_gfni,
        encode: ec_encode_data_avx512_gfni,
    },
    Rival {
        kernel: "gfni-avx2",
        is_supported: || is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2"),
        init_tables: ec_init_tables_gfni,
        encode: ec_encode_data_avx2_gfni,
    },
    Rival {
        kernel: "avx2",
        is_supported: || is_x86_feature_detected!("avx2"),
        init_tables: ec_init_tables_base,
        encode: ec_encode_data_avx2,
    },
];

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tables([u8; DATA * PARITY * TABLE]);

impl Rival {
    pub fn is_supported(&self) -> bool {
        (self.is_supported)()
    }

    /// Multiplies by `matrix`, which has a row for each output.
    pub fn prepare(&self, matrix: &[[u8; DATA]]) -> Apply {
        let (encode, rows) = (self.encode, matrix.len());
        assert!(self.is_supported() && (1..=PARITY).contains(&rows));
        let (k, m) = (DATA as c_int, rows as c_int);
        let mut tables = Tables([0; _]);
        // SAFETY: the matrix has `m` rows of `k`, and the tables have room for as many.
        unsafe { (self.init_tables)(k, m, matrix.as_ptr().cast(), tables.0.as_mut_ptr()) };
        Box::new(move |inputs, outputs| {
            let len = inputs[0].len();
            let sources: [*const u8; DATA] = std::array::from_fn(|at| inputs[at][..len].as_ptr());
            let mut targets = [ptr::null_mut(); PARITY];
            for at in 0..rows {
                targets[at] = outputs[at][..len].as_mut_ptr();
            }
            let (Tables(tables), len) = (&tables, len as c_int);
            // SAFETY: the processor has the instructions, and every buffer has `len` bytes.
            unsafe {
                encode(
                    len,
                    k,
                    m,
                    tables.as_ptr(),
                    sources.as_ptr(),
                    targets.as_ptr(),
                )
            }
        })
    }
}

/// Each shard of ISA-L's Cauchy code in terms of the data. No parity has a factor of 0 or 1.
pub fn generator() -> [[u8; DATA]; DATA + PARITY] {
    let mut rows = [[0; DATA]; DATA + PARITY];
    gf::gen_cauchy1_matrix(rows.as_flattened_mut(), (DATA + PARITY) as i32, DATA as i32);
    rows
}

/// Data shard `lost` in terms of the shards at `sources`.
pub fn repair_row(lost: usize, sources: &[usize]) -> [u8; DATA] {
    let (generator, mut inverse) = (generator(), [[0; DATA]; DATA]);
    let mut rows: [_; DATA] = std::array::from_fn(|at| generator[sources[at]]);
    let (rows, output) = (rows.as_flattened_mut(), inverse.as_flattened_mut());
    assert!(gf::invert_matrix(rows, output, DATA as i32));
    inverse[lost]
}
