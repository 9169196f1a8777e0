//! What a killed write leaves in a folder that stands for a bucket.
//!
//! The library writes `NAME#NUMBER` and then renames it. It neither lists nor removes such a file.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

/// A write that is under way touches its file far more often. If it does lose the file, it fails and is repeated.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// Removes the abandoned files under `folder` of those objects that `is_ours` picks.
pub(crate) fn remove_abandoned(root: &Path, folder: &str, is_ours: fn(&str) -> bool) -> io::Result<()> {
    let visit = |entry: fs::DirEntry| {
        let name = format!("{folder}/{}", entry.file_name().to_string_lossy());
        if entry.file_type()?.is_dir() {
            return remove_abandoned(root, &name, is_ours);
        }
        let is_staged =
            name.rsplit_once('#').is_some_and(|(object, number)| number.parse::<u64>().is_ok() && is_ours(object));
        if is_staged && entry.metadata()?.modified()?.elapsed().is_ok_and(|age| age >= ABANDONED_AFTER) {
            fs::remove_file(entry.path())?;
        }
        Ok(())
    };
    let visit_all = || fs::read_dir(root.join(folder))?.try_for_each(|entry| unless_gone(entry.and_then(visit)));
    unless_gone(visit_all())
}

/// Other stores work in the same folder.
fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use logboom_host::Host;
    use logboom_model::settings::ObjectStorage;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn only_our_own_files_that_nobody_writes_any_more_are_removed() {
        let files = [
            ("a/b/x.seg#1", 2, false),
            ("a/b/y.seg#1", 0, true),
            ("a/b/x.seg", 2, true),
            ("a/b/x.seg#copy", 2, true),
            ("a/notes#1", 2, true),
        ];
        let (host, root) = (Host::real(), tempfile::tempdir().unwrap());
        fs::create_dir_all(root.path().join("a/b")).unwrap();
        for (name, hours, _) in files {
            let written = SystemTime::now() - Duration::from_secs(3600 * hours);
            fs::File::create(root.path().join(name)).unwrap().set_modified(written).unwrap();
        }
        let url = Some(format!("file://{}", root.path().display()));
        let bucket = crate::connector(host.clone())(&ObjectStorage { url, ..ObjectStorage::default() }).unwrap();
        let tidy = move || ["a", "none"].map(|folder| bucket.remove_unfinished(folder, |name| name.ends_with(".seg")));
        assert_eq!(host.io(tidy).await, [Ok(()), Ok(())]);
        for (name, _, stays) in files {
            assert_eq!(root.path().join(name).exists(), stays, "{name}");
        }
    }
}
