//! Reading files within a limit, and writing them whole or not at all.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::base::secret::random_id;
use crate::base::text;

/// The most that a settings, key or certificate file may hold.
pub const SMALL: u64 = 16 << 20;

pub fn read_text(path: &Path, limit: u64) -> Result<String, String> {
    text::decode(read(path, limit)?)
}

pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let unreadable = |error| format!("cannot be read: {error}");
    let too_large = || format!("is larger than the limit of {} MB", limit >> 20);
    let file = File::open(path).map_err(unreadable)?;
    let size = file.metadata().map_err(unreadable)?.len();
    if size > limit {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(size as usize + 1);
    file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// The visible files of `folder` with this extension in any letter case, by name.
pub fn list(folder: &Path, extension: &str) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| {
        let hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !hidden && path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
    });
    paths.sort();
    Ok(paths)
}

/// Who may read a file that we create.
#[derive(Clone, Copy)]
pub enum Readers {
    Owner,
    Anyone,
}

/// Replaces the file in one step.
pub fn replace(path: &Path, content: &[u8], readers: Readers) -> io::Result<()> {
    write_through_draft(path, content, readers, |draft| fs::rename(draft, path))
}

/// Creates a private file unless it exists. Of several nodes that start together, one wins.
pub fn create_once(path: &Path, content: &[u8]) -> io::Result<()> {
    match write_through_draft(path, content, Readers::Owner, |draft| fs::hard_link(draft, path)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        other => other,
    }
}

/// For reading and writing in place. Makes a missing file, private.
pub fn open_private(path: &Path) -> io::Result<File> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    create_options(Readers::Owner).create_new(false).create(true).read(true).open(path)
}

/// Writes and syncs a draft beside `path`, which `publish` then gives its name.
fn write_through_draft(
    path: &Path,
    content: &[u8],
    readers: Readers,
    publish: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let draft = folder.join(format!(".{}.draft", random_id()));
    let mut file = create_options(readers).open(&draft)?;
    let outcome = file.write_all(content).and_then(|()| file.sync_all()).and_then(|()| publish(&draft));
    // After a rename there is no draft left to remove.
    let _ = fs::remove_file(&draft);
    outcome.and_then(|()| File::open(folder)?.sync_all())
}

fn create_options(readers: Readers) -> OpenOptions {
    use std::os::unix::fs::OpenOptionsExt;
    let mut options = OpenOptions::new();
    options.write(true).create_new(true).mode(match readers {
        Readers::Owner => 0o600,
        Readers::Anyone => 0o644,
    });
    options
}

/// Differs whenever the file has been written or replaced.
pub fn stamp(path: &Path) -> Option<[i64; 4]> {
    use std::os::unix::fs::MetadataExt;
    let found = fs::metadata(path).ok()?;
    Some([found.ino() as i64, found.size() as i64, found.ctime(), found.ctime_nsec()])
}
