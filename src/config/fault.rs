//! What is wrong in an operator's files, where, and what to do about it.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use crate::base::text::{nearest, printable};

#[derive(Clone, Debug)]
pub struct Place {
    pub file: PathBuf,
    pub line: Option<usize>,
}

impl Place {
    pub fn file(file: &Path) -> Self {
        Self { file: file.strip_prefix(".").unwrap_or(file).to_owned(), line: None }
    }

    pub fn line(file: &Path, line: usize) -> Self {
        Self { line: Some(line), ..Self::file(file) }
    }
}

impl Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.file.display())?;
        self.line.map_or(Ok(()), |line| write!(formatter, ":{line}"))
    }
}

/// Faults stop a start or a reload; warnings do not.
#[derive(Debug, Default)]
pub struct Findings {
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

impl Findings {
    pub fn fault(&mut self, place: &Place, problem: impl Display, remedy: impl Display) {
        self.faults.push(printable(&format!("{place}: {problem}; {remedy}")));
    }

    pub fn warn(&mut self, place: &Place, problem: impl Display, remedy: impl Display) {
        self.warnings.push(printable(&format!("{place}: {problem}; {remedy}")));
    }

    /// The value, if it was loaded without a fault.
    pub fn accept<T>(&self, value: Option<T>) -> Result<T, String> {
        value.filter(|_| self.faults.is_empty()).ok_or_else(|| self.faults.join("\n"))
    }
}

/// A remedy for a name that is not among the known ones.
pub fn suggestion<'a>(
    word: &str,
    known: impl IntoIterator<Item = &'a str> + Clone,
    otherwise: &str,
) -> String {
    nearest(word, known).map_or_else(|| otherwise.to_owned(), |near| format!("did you mean `{near}`?"))
}
