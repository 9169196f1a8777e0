//! A file that is read again when it changes. A bad version is logged once, and the last good one stays.
//!
//! It is polled by content: change notices miss the swap of symbolic links by which Kubernetes updates a ConfigMap, and
//! use up a node's inotify watches.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use logboom_member::read_small_file;
use logboom_model::{Error, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(400);

/// A file of `T`, and its last content.
pub struct WatchedFile<T> {
    path: PathBuf,
    parse: fn(&str) -> Result<T>,
    seen: Result<String>,
}

impl<T> WatchedFile<T> {
    /// Reads the file, which must be good.
    pub async fn open(path: &Path, parse: fn(&str) -> Result<T>) -> anyhow::Result<(T, Self)> {
        let seen = read(path).await;
        let value = seen.clone().and_then(|text| parse(&text)).with_context(|| path.display().to_string())?;
        Ok((value, Self { path: path.to_owned(), parse, seen }))
    }

    /// Hands each later version to `apply`. It never returns.
    pub async fn follow(mut self, mut apply: impl FnMut(T) -> Result<()>) {
        let mut previous = self.seen.clone();
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let current = read(&self.path).await;
            // A file that is written in place is empty or cut short for a moment, and may be valid so. Only what two
            // polls agree on is taken.
            if current == previous && current != self.seen {
                self.seen.clone_from(&current);
                let file = self.path.display();
                match current.clone().and_then(not_emptied).and_then(|text| (self.parse)(&text)).and_then(&mut apply) {
                    Ok(()) => tracing::info!(%file, "applied a changed file"),
                    Err(error) => {
                        tracing::error!(%file, %error, "cannot use a changed file; its last good version stays")
                    }
                }
            }
            previous = current;
        }
    }
}

/// An empty file is what a failed write leaves, and taking it would put every default back, such as needing no token.
fn not_emptied(text: String) -> Result<String> {
    if text.is_empty() { Err(Error::invalid("it is empty; write {} for the defaults")) } else { Ok(text) }
}

/// In one blocking job, since waking a thread for each step would be much of what an idle member does.
async fn read(path: &Path) -> Result<String> {
    let path = path.to_owned();
    tokio::task::spawn_blocking(move || read_small_file(&path)).await.map_err(std::io::Error::other)?
}
