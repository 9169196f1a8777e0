//! `logboom inspect`. One damaged file does not stop the others from being read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use logboom_host::OsDisk;
use logboom_member::offline::{self, Inspection, Record};
use logboom_model::{Code, Error};
use serde_json::json;

use crate::flags::Inspect;
use crate::output::{Output, tell};

/// Deep enough for a volume that holds the folders of several members.
const MAX_FOLDER_DEPTH: usize = 4;

pub fn inspect(flags: &Inspect) -> Result<()> {
    let (path, mut files) = (&flags.path, Vec::new());
    match path.metadata().with_context(|| format!("cannot read {}", path.display()))?.is_dir() {
        true => find_data_files(path, MAX_FOLDER_DEPTH, &mut files)?,
        false => files.push(path.clone()),
    }
    ensure!(!files.is_empty(), "{} holds no data file", path.display());
    files.sort();
    let (mut out, mut damaged) = (Output::new(), 0);
    for file in &files {
        let Inspection { summary, damage } = read(file, flags.dump.then_some(&mut out))?;
        damaged += usize::from(!damage.is_empty());
        for line in std::iter::once(summary).chain(damage.iter().map(|place| format!("damaged: {place}"))) {
            let line = format!("{}: {line}", file.display());
            if flags.dump { tell(line) } else { out.text(line)? }
        }
        out.flush()?;
    }
    ensure!(damaged == 0, "damaged or unreadable files: {damaged} of {}", files.len());
    Ok(())
}

fn find_data_files(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))? {
        let entry = entry?;
        // A volume's `lost+found` is not ours, and often may not be read.
        if entry.file_type()?.is_dir() && depth > 1 && entry.file_name() != "lost+found" {
            find_data_files(&entry.path(), depth - 1, files)?;
        } else if entry.file_name().to_str().is_some_and(offline::is_data_file) {
            files.push(entry.path());
        }
    }
    Ok(())
}

/// Verifies one file, and prints its entries to `dump`. It fails only if printing does.
fn read(file: &Path, mut dump: Option<&mut Output>) -> Result<Inspection> {
    let folder = file.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let mut printed = Ok(());
    let inspection = offline::inspect(&OsDisk::read_only(folder)?, &name, |record| {
        if let Some(out) = &mut dump {
            printed = out.text(to_json(&record));
        }
        printed.as_ref().map(drop).map_err(|error| Error::new(Code::Internal, error.to_string()))
    });
    printed?;
    if inspection.is_err() && file.try_exists().is_ok_and(|exists| !exists) {
        return Ok(Inspection { summary: "gone; a running member has deleted it".into(), damage: Vec::new() });
    }
    Ok(inspection.unwrap_or_else(|error| Inspection { summary: "unreadable".into(), damage: vec![error.message] }))
}

fn to_json(record: &Record<'_>) -> serde_json::Value {
    let mut json = json!({
        "tenant": record.tenant.as_str(),
        "batch": record.position.stamp.id.to_string(),
        "timestamp": record.position.timestamp.0.to_string(),
        "labels": BTreeMap::from_iter(record.labels.iter()),
        "metadata": BTreeMap::from_iter(record.metadata.iter()),
        "line": String::from_utf8_lossy(record.line),
    });
    if str::from_utf8(record.line).is_err() {
        json["lineBase64"] = BASE64_STANDARD.encode(record.line).into();
    }
    json
}
