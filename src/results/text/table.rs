//! Tables, and numbers in them.

use crate::net::units::Span;
use std::fmt;

use comfy_table::{CellAlignment, presets};

pub struct Table {
    pub header: Vec<String>,
    /// So many columns are set left. The others, being numbers, are set right.
    pub text_columns: usize,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(
        header: &[impl ToString],
        text_columns: usize,
        rows: impl IntoIterator<Item = Vec<String>>,
    ) -> Self {
        Self {
            header: header.iter().map(ToString::to_string).collect(),
            text_columns,
            rows: rows.into_iter().collect(),
        }
    }
}

/// For a terminal.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = comfy_table::Table::new();
        let rows =
            self.rows.iter().map(|row| row.iter().map(|cell| cell.replace(char::is_control, " ")));
        table.load_style(presets::NOTHING).set_header(&self.header).add_rows(rows);
        for (index, column) in table.column_iter_mut().enumerate() {
            column.set_padding((0, 2));
            if index >= self.text_columns {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        f.write_str(&table.trim_fmt())
    }
}

/// Four significant digits, without trailing zeroes. A value that is missing is a dash.
pub fn figure(value: f64) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    let decimals = (3.0 - value.abs().log10().floor()).clamp(0.0, 4.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').into() }
}

/// Three significant digits, and at most two decimals, for a sentence or a headline.
pub fn rounded(value: f64) -> String {
    let coarse: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    figure((coarse * 100.0).round() / 100.0)
}

pub fn time_or_dash(time: Option<Span>) -> String {
    time.map_or("-".into(), |time| time.to_string())
}
