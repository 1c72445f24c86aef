//! Builds a code of every shape that has groups, and lists those that fall short of the distance
//! that their shape promises. A code of distance d survives the loss of any d-1 shards.
//!
//! Run it with `cargo run --release --example shortfalls -- SHARDS`, where SHARDS is the largest n
//! to try. The default is 14, and the most is 64.

use std::error::Error;

use lrcfs::lrc::{Code, Method, Shape};

const SEED: u64 = 0;

fn shapes_with_groups(n: usize) -> impl Iterator<Item = Shape> {
    let sizes = (2..n).flat_map(|k| (1..k).map(move |r| (k, r)));
    sizes.flat_map(move |(k, r)| {
        let shapes = (2..).map(move |delta| Shape { n, k, r, delta });
        shapes.take_while(|shape| shape.promised_distance().is_ok())
    })
}

fn main() -> Result<(), Box<dyn Error>> {
    let max_shards = std::env::args()
        .nth(1)
        .map_or(Ok(14), |text| text.parse())?;
    let (mut tried, mut searched, mut short) = (0, 0, 0);
    for shape in (2..=max_shards).flat_map(shapes_with_groups) {
        tried += 1;
        // This method is by far the quickest, so the searches run only where it fails.
        if Code::build_with(shape, Method::Algebraic, SEED).is_ok() {
            continue;
        }
        searched += 1;
        let reached = Code::build(shape, SEED)?.distance();
        let promised = shape.promised_distance()?;
        if reached < promised {
            short += 1;
            println!("{shape} reaches {reached} of {promised}");
        }
    }
    println!("Of {tried} shapes, {searched} needed a search, and {short} fall short.");
    Ok(())
}
