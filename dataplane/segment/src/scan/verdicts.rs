//! What a pipeline has made of each class of a block's rows. Forgetting costs no more than learning did.

use logboom_model::{Metadata, Result};

use super::rows::Rows;

pub(crate) struct Verdicts<T> {
    /// By class.
    rejected: Vec<bool>,
    passed: Vec<Option<T>>,
    learnt: Vec<usize>,
}

impl<T> Default for Verdicts<T> {
    fn default() -> Self {
        Self { rejected: Vec::new(), passed: Vec::new(), learnt: Vec::new() }
    }
}

impl<T: Copy> Verdicts<T> {
    pub fn forget(&mut self) {
        self.learnt.drain(..).for_each(|class| (self.rejected[class], self.passed[class]) = (false, None));
    }

    /// Takes rows from the front of `found`, up to the first whose class is not known to be rejected, and returns that.
    #[inline]
    pub fn next_open(&self, found: &mut &[usize], rows: &Rows<'_>) -> Option<usize> {
        let (classes, rejected) = (rows.classes(), self.rejected.as_slice());
        let at = found.iter().position(|row| rejected.get(classes[*row] as usize) != Some(&true))?;
        found.split_off(..=at)?.last().copied()
    }

    /// The verdict on an open row. `judge` sees the projected line of one row of each class.
    #[inline]
    pub fn on(
        &mut self,
        row: usize,
        rows: &mut Rows<'_>,
        judge: impl FnOnce(&[u8], Metadata<'_>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let class = rows.classes()[row] as usize;
        if let Some(known @ Some(_)) = self.passed.get(class) {
            return Ok(*known);
        }
        let (line, metadata) = rows.projected(row)?;
        let verdict = judge(line, metadata)?;
        if class >= self.passed.len() {
            self.passed.resize(class + 1, None);
            self.rejected.resize(class + 1, false);
        }
        (self.rejected[class], self.passed[class]) = (verdict.is_none(), verdict);
        self.learnt.push(class);
        Ok(verdict)
    }
}
