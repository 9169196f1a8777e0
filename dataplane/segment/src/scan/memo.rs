//! What has been worked out for some of a block's rows, by their number. Forgetting costs no more than learning did.

use logboom_model::Result;

pub(crate) struct Memo<T> {
    known: Vec<Option<T>>,
    learnt: Vec<usize>,
}

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self { known: Vec::new(), learnt: Vec::new() }
    }
}

impl<T: Copy> Memo<T> {
    pub fn forget(&mut self) {
        self.learnt.drain(..).for_each(|key| self.known[key] = None);
    }

    #[inline]
    pub fn get_or_learn(&mut self, key: usize, learn: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Some(Some(known)) = self.known.get(key) {
            return Ok(*known);
        }
        let value = learn()?;
        self.known.resize(self.known.len().max(key + 1), None);
        self.known[key] = Some(value);
        self.learnt.push(key);
        Ok(value)
    }
}
