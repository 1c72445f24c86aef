//! Lines up the cells of a table in columns.

use crate::print::ReportText;

/// Which side of its column a cell keeps to.
#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

/// Pads each cell of `rows` to the width of its column. `aligns` has one entry for each column.
pub fn pad_cells(rows: &[Vec<String>], aligns: &[Align]) -> Vec<Vec<String>> {
    let column_width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..aligns.len()).map(column_width).collect();
    let pad_row = |row: &Vec<String>| {
        let cells = row.iter().zip(aligns.iter().zip(&widths));
        let padded = cells.map(|(cell, (align, &width))| match align {
            Align::Left => format!("{cell:width$}"),
            Align::Right => format!("{cell:>width$}"),
        });
        padded.collect()
    };
    rows.iter().map(pad_row).collect()
}

/// Returns a row with the given words as its cells.
pub fn row_of(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}

impl ReportText {
    /// Writes `rows` as a table, with two spaces between the columns.
    pub fn write_table(&mut self, rows: &[Vec<String>], aligns: &[Align]) {
        for row in pad_cells(rows, aligns) {
            self.append_line(row.join("  "));
        }
    }
}
