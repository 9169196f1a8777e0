//! `logboom push`. Batches go one at a time, so lines keep their order. A refused line does not stop the others.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use logboom_client::{Client, LineBatches};
use logboom_model::{Code, Labels};
use tokio::fs::File;
use tokio::io::AsyncRead;

use crate::flags::Push;
use crate::output::{size, tell};

const STANDARD_INPUT: &str = "-";

pub async fn push(flags: Push) -> Result<()> {
    let client = flags.target.client(flags.retries)?;
    let given = Labels::for_stream(flags.labels)?;
    // Running the command again after a mistyped name would store the files before it twice.
    for path in flags.files.iter().filter(|path| *path != STANDARD_INPUT) {
        let found = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!found.is_dir(), "{} is a folder; name the files in it", path.display());
    }
    let mut refused = false;
    for path in &flags.files {
        let (name, input): (_, Box<dyn AsyncRead + Unpin>) = match path.to_str() {
            Some(STANDARD_INPUT) => (Path::new("stdin"), Box::new(tokio::io::stdin())),
            _ => (path, Box::new(File::open(path).await.with_context(|| format!("cannot read {}", path.display()))?)),
        };
        let job = name.file_stem().unwrap_or(name.as_os_str()).to_string_lossy();
        let labels = if given.is_empty() { Labels::from_iter([("job", job)]) } else { given.clone() };
        refused |= send(&client, &labels, name, input).await?;
    }
    ensure!(!refused, "some lines were refused; all others are stored");
    Ok(())
}

/// Pushes one input, and says whether any of its lines was refused.
async fn send(client: &Client, labels: &Labels, name: &Path, input: impl AsyncRead + Unpin) -> Result<bool> {
    let (name, mut batches) = (name.display(), LineBatches::new(input));
    let (mut lines, mut bytes, mut refused) = (0, 0, false);
    let stopped = |lines| if lines == 0 { name.to_string() } else { format!("{name}, after {lines} lines") };
    while let Some(batch) = batches.next().await.with_context(|| stopped(lines))? {
        let count = memchr::memchr_iter(b'\n', &batch).count() + usize::from(!batch.ends_with(b"\n"));
        bytes += batch.len() as u64;
        match client.push(labels, batch).await {
            Err(refusal) if matches!(refusal.code, Code::Invalid | Code::TooLarge) => {
                tell(format_args!("{name}, lines {} to {}: {refusal}", lines + 1, lines + count));
                refused = true;
            }
            outcome => outcome.with_context(|| stopped(lines))?,
        }
        lines += count;
    }
    let (verb, plural) = (if refused { "sent" } else { "stored" }, if lines == 1 { "" } else { "s" });
    tell(format_args!("{name}: {verb} {lines} line{plural} ({}) as {labels}", size(bytes)));
    Ok(refused)
}
