//! `logboom push`. Batches go one at a time, so lines keep their order. A refused line does not stop the others.

mod input;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use logboom_agent::{Batch, Client, Entry, Pushed, TimeFormat};
use logboom_host::Host;
use logboom_model::settings::Retry;
use logboom_model::{Error, Labels};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use self::input::{Reading, Times};
use crate::flags::collect::Push;
use crate::output::{size, tell};

const STANDARD_INPUT: &str = "-";

/// How often a batch is tried again, unless `--retry` says otherwise.
const RETRIES: u32 = 10;

/// How long a line of a slow input waits for others to join its batch.
const LINGER: Duration = Duration::from_millis(100);

/// Reads of the input that may wait while a batch is being sent: about one more batch.
const READS_AHEAD: usize = 16;

pub async fn push(flags: Push) -> Result<()> {
    let given = Labels::for_stream(flags.labels)?;
    let format = flags.time_format.map(|format| TimeFormat::new(&format, &flags.time_zone)).transpose()?;
    let times = format.map(|format| Times { format, place: flags.time_regex });
    let charset = (!flags.raw).then(|| flags.encoding.unwrap_or_default());
    let (host, route) = (Host::real(), flags.target.open().await?);
    let untried = flags.delivery.retry.is_none().then_some(route.settings.urls.len());
    let settings = flags.delivery.apply(route.settings.clone(), Retry { limit: RETRIES, ..Retry::default() });
    let mut sender = Sender { client: Client::new(host.clone(), &settings)?, untried, refused: false };
    // Running the command again after a mistyped name would store the files before it twice.
    for path in flags.files.iter().filter(|path| *path != STANDARD_INPUT) {
        let found = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!found.is_dir(), "{} is a folder; name the files in it", path.display());
    }
    for path in &flags.files {
        let name = if path == STANDARD_INPUT { Path::new("stdin") } else { path };
        let labels = if given.is_empty() { Labels::from_iter([("job", job(name))]) } else { given.clone() };
        let reading = Reading { host: host.clone(), labels, charset, times: times.clone() };
        let (input, progress) = open(path).with_context(|| format!("cannot read {}", name.display()))?;
        sender.send(name, reading, input, progress).await?;
    }
    ensure!(!sender.refused, "some lines were refused; all others are stored");
    Ok(())
}

/// `access` for `access.log` and `access.log.gz`.
fn job(path: &Path) -> String {
    let unpacked = if path.extension().is_some_and(|kind| kind == "gz") { &path.with_extension("") } else { path };
    unpacked.file_stem().unwrap_or(path.as_os_str()).to_string_lossy().into()
}

/// An input, and a bar that follows its reading. The bar shows only on a terminal.
fn open(path: &Path) -> Result<(impl Read + Send + use<>, ProgressBar)> {
    let (input, length): (Box<dyn Read + Send>, _) = match path == STANDARD_INPUT {
        true => (Box::new(std::io::stdin()), 0),
        false => (Box::new(File::open(path)?), path.metadata()?.len()),
    };
    let template = match length {
        0 => "{bytes} read, {bytes_per_sec}",
        _ => "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
    };
    let progress = ProgressBar::new(length).with_style(ProgressStyle::with_template(template)?);
    let progress = progress.with_finish(ProgressFinish::AndClear);
    Ok((progress.wrap_read(input), progress))
}

struct Sender {
    client: Client,
    /// Until a node has answered: how many more addresses may fail before they are all taken to be wrong.
    untried: Option<usize>,
    refused: bool,
}

impl Sender {
    async fn send(
        &mut self,
        name: &Path,
        reading: Reading,
        input: impl Read + Send + 'static,
        progress: ProgressBar,
    ) -> Result<()> {
        let (name, labels) = (name.display(), reading.labels.clone());
        let (feed, mut reads) = mpsc::channel(READS_AHEAD);
        let reader = tokio::task::spawn_blocking(move || reading.run(input, &feed));
        let (mut lines, mut verb) = (0, "stored");
        let place = |lines| if lines == 0 { name.to_string() } else { format!("{name}, after {lines} lines") };
        while let Some(mut batch) = next_batch(&mut reads).await {
            let count = batch.entries();
            let pushed = self.deliver(&mut batch).await.inspect_err(|_| progress.finish_and_clear());
            if let Some(reason) = pushed.with_context(|| place(lines))?.refused {
                progress.suspend(|| tell(format_args!("{name}, lines {} to {}: {reason}", lines + 1, lines + count)));
                (self.refused, verb) = (true, "sent");
            }
            lines += count;
        }
        progress.finish_and_clear();
        let read = reader.await?.with_context(|| place(lines))?;
        let plural = if lines == 1 { "" } else { "s" };
        tell(format_args!("{name}: {verb} {lines} line{plural} ({}) as {labels}", size(read.bytes)));
        read.warnings().for_each(|warning| tell(format_args!("{name}: {warning}")));
        Ok(())
    }

    async fn deliver(&mut self, batch: &mut Batch) -> Result<Pushed, Error> {
        let (key, body) = (self.client.fresh_key(), batch.take());
        let (give_up, gave_up) = oneshot::channel();
        let (mut give_up, untried) = (Some(give_up), &mut self.untried);
        // A node that is only busy or short of peers says when to try again.
        let on_failure = |error: &Error| {
            *untried = untried.filter(|_| error.retry_after.is_none()).map(|left| left.saturating_sub(1));
            if let Some(give_up) = give_up.take_if(|_| *untried == Some(0)) {
                _ = give_up.send(error.clone());
            }
        };
        let pushed = tokio::select! {
            pushed = self.client.deliver(&key, &body, on_failure) => pushed?,
            Ok(error) = gave_up => return Err(error),
        };
        self.untried = None;
        Ok(pushed)
    }
}

async fn next_batch(reads: &mut mpsc::Receiver<Vec<Entry>>) -> Option<Batch> {
    let (mut batch, mut entries, due) = (Batch::default(), reads.recv().await?, Instant::now() + LINGER);
    loop {
        entries.into_iter().for_each(|entry| batch.push(entry));
        if batch.is_full() {
            return Some(batch);
        }
        let Ok(Some(more)) = timeout_at(due, reads.recv()).await else { return Some(batch) };
        entries = more;
    }
}
