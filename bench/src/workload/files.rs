//! A workload from a folder of real log files: a stream for each, its lines spread evenly over the span.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{BODY_BYTES, Probes, Run, SPAN, Workload};

impl Workload {
    /// Reads the `*.log` files of `folder`. Empty lines are left out, and invalid UTF-8 is replaced.
    pub fn read(folder: &Path, probes: Probes) -> Result<Self> {
        let mut workload = Self::empty(probes)?;
        for path in log_files(folder).with_context(|| format!("cannot list {}", folder.display()))? {
            let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let name = path.file_stem().unwrap_or_default().to_string_lossy();
            workload.add_file(&name.replace(|c: char| !c.is_alphanumeric(), "_"), &String::from_utf8_lossy(&bytes))?;
        }
        ensure!(workload.truth.lines > 0, "{} has no *.log file with a line in it", folder.display());
        Ok(workload)
    }

    fn add_file(&mut self, app: &str, text: &str) -> Result<()> {
        let lines: Vec<_> = text.lines().filter(|line| !line.is_empty()).collect();
        let gap = SPAN / lines.len().max(1) as i64;
        let start = self.start;
        let mut times = (0..).map(|index| start + index * gap);
        for chunk in lines.chunks((lines.len() * BODY_BYTES / text.len().max(1)).max(1)) {
            let lines = chunk.iter().zip(&mut times).map(|(&line, time)| (time, line.to_owned())).collect();
            self.add_body(vec![Run { app: app.to_owned(), labels: format!("{{app=\"{app}\"}}"), lines }])?;
        }
        Ok(())
    }
}

fn log_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
    paths.sort();
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_log_file_becomes_an_app() {
        let folder = tempfile::tempdir().unwrap();
        let read =
            || Workload::read(folder.path(), Probes { needle: "x".into(), phrase: "b".into(), regex: "y".into() });
        assert!(read().is_err_and(|error| error.to_string().contains("no *.log file")));
        for (name, text) in [("a\"b.log", "a\r\n\nb"), ("empty.log", ""), ("LICENSE", "b\n")] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let truth = read().unwrap().truth;
        assert_eq!((truth.lines, truth.line_bytes, truth.with_phrase), (2, 2, 1));
        assert_eq!(truth.volume.keys().collect::<Vec<_>>(), ["a_b"]);
    }
}
