//! Columns that line up, also around wide characters.

use anyhow::Result;
use clap::builder::styling::Style;
use unicode_width::UnicodeWidthStr;

use super::{Output, PLAIN, STRONG, harmless};

pub type Cell = (Style, String);

pub struct Table {
    headings: Vec<String>,
    /// How many of the last columns hold numbers, which align to the right.
    numeric: usize,
    rows: Vec<Vec<Cell>>,
}

impl Table {
    pub fn new(headings: impl IntoIterator<Item: Into<String>>, numeric: usize) -> Self {
        Self { headings: headings.into_iter().map(Into::into).collect(), numeric, rows: Vec::new() }
    }

    /// Adds a cell for each heading.
    pub fn add(&mut self, cells: impl IntoIterator<Item = Cell>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub fn print(self, out: &mut Output) -> Result<()> {
        let (first_numeric, mut widths) = (self.headings.len() - self.numeric, vec![0; self.headings.len()]);
        let mut rows = self.rows;
        rows.insert(0, self.headings.into_iter().map(|heading| (STRONG, heading)).collect());
        for ((_, text), column) in rows.iter_mut().flat_map(|row| row.iter_mut().zip(0..)) {
            *text = harmless(text.as_bytes()).replace('\t', "\\t");
            widths[column] = text.width().max(widths[column]);
        }
        for row in rows {
            // Spaces are written only once text follows them.
            let mut spaces = 0;
            for (column, (style, text)) in row.into_iter().enumerate() {
                let slack = widths[column] - text.width();
                let (before, after) = if column < first_numeric { (0, slack) } else { (slack, 0) };
                spaces += before;
                if !text.is_empty() {
                    out.part(PLAIN, " ".repeat(std::mem::take(&mut spaces)))?;
                    out.part(style, text)?;
                }
                spaces += after + 2;
            }
            out.text("")?;
        }
        Ok(())
    }
}
