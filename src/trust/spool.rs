//! Keeps the text of metadata at hand for republishing, without keeping a large one in memory.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use crate::base::files::{self, Readers};
use crate::base::secret::random_id;

/// The text of one metadata document. It stays empty where nothing will be republished.
#[derive(Default)]
pub struct Spool(OnceLock<Content>);

enum Content {
    Memory(String),
    /// Stays readable when a newer copy takes its name.
    File(File),
}

/// One entity's stretch of a [`Spool`].
#[derive(Clone)]
pub struct Excerpt {
    pub(super) spool: Arc<Spool>,
    pub(super) range: Range<usize>,
    pub(super) namespaces: Arc<str>,
}

impl Spool {
    /// Keeps the text for as long as its entities live.
    pub fn keep(&self, text: String, scratch: &Path) -> std::io::Result<()> {
        if text.len() <= MAX_IN_MEMORY {
            self.0.get_or_init(|| Content::Memory(text));
            return Ok(());
        }
        let path = scratch.join(format!(".{}.spool", random_id()));
        self.save(&text, &path)?;
        std::fs::remove_file(path)
    }

    /// Keeps the text in a lasting file.
    pub fn save(&self, text: &str, path: &Path) -> std::io::Result<()> {
        files::replace(path, text.as_bytes(), Readers::Anyone)?;
        self.attach(path)
    }

    /// Uses a file that [`Self::save`] wrote earlier.
    pub fn attach(&self, path: &Path) -> std::io::Result<()> {
        let file = File::open(path)?;
        self.0.get_or_init(|| Content::File(file));
        Ok(())
    }
}

impl Excerpt {
    /// A document whose root holds the EntityDescriptor and nothing else.
    pub fn wrapped(&self) -> Option<String> {
        let text = match self.spool.0.get()? {
            Content::Memory(text) => text.get(self.range.clone())?.to_owned(),
            Content::File(file) => {
                let mut bytes = vec![0; self.range.len()];
                file.read_exact_at(&mut bytes, self.range.start as u64).ok()?;
                String::from_utf8(bytes).ok()?
            }
        };
        Some(format!("<excerpt{}>{text}</excerpt>", self.namespaces))
    }
}

const MAX_IN_MEMORY: usize = 256 << 10;
