//! A value that is made from a few small files, such as keys and tokens, and follows them when they are replaced.
//!
//! The files are read when the value is used, at most twice a second. A bad version is logged once, and the last good
//! one stays, so files that are replaced one after another do no harm.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use logboom_model::{Error, Result, yaml};
use parking_lot::Mutex;

const FRESH_FOR: Duration = Duration::from_millis(500);

/// Above what a Kubernetes Secret or ConfigMap holds; it stops a wrong path from being read into memory.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// A `T` from files.
pub struct Reloaded<T>(Mutex<Option<Loaded<T>>>);

struct Loaded<T> {
    paths: Vec<PathBuf>,
    read_at: Instant,
    contents: Result<Vec<String>>,
    value: Result<Arc<T>>,
}

impl<T> Default for Reloaded<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T> Reloaded<T> {
    /// What `make` makes of the files' texts. It is the same `Arc` until they change.
    pub fn get<const N: usize>(&self, paths: [&Path; N], make: impl FnOnce([&str; N]) -> Result<T>) -> Result<Arc<T>> {
        let mut loaded = self.0.lock();
        let known = loaded.as_ref().filter(|loaded| loaded.paths == paths);
        if let Some(known) = known.filter(|known| known.read_at.elapsed() < FRESH_FOR) {
            return known.value.clone();
        }
        let contents: Result<Vec<_>> = paths.into_iter().map(read).collect();
        let value = match known {
            Some(known) if known.contents == contents => known.value.clone(),
            _ => {
                let files = paths.map(|path| path.display().to_string()).join(", ");
                let made = contents.as_ref().map_err(Clone::clone).and_then(|texts| {
                    make(std::array::from_fn(|at| &*texts[at])).map_err(|error| error.context(&files))
                });
                match (made, known.and_then(|known| known.value.clone().ok())) {
                    (Ok(value), Some(_)) => {
                        tracing::info!(files, "applied changed files");
                        Ok(Arc::new(value))
                    }
                    (Err(error), Some(last)) => {
                        tracing::error!(%error, "cannot use a changed file; its last good version stays");
                        Ok(last)
                    }
                    (made, None) => made.map(Arc::new),
                }
            }
        };
        let paths = paths.map(Path::to_owned).into();
        *loaded = Some(Loaded { paths, read_at: Instant::now(), contents, value: value.clone() });
        value
    }
}

fn read(path: &Path) -> Result<String> {
    read_small_file(path).map_err(|error| Error::invalid(format!("cannot read {}: {error}", path.display())))
}

/// The text of a file of settings, keys or the like, in UTF-8 or UTF-16.
pub fn read_small_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)? as u64 {
        MAX_FILE_BYTES => Err(Error::invalid(format!("the file is larger than {MAX_FILE_BYTES} bytes"))),
        _ => yaml::decode(&bytes),
    }
}
