//! The registry's section of the console.

pub mod entities;
pub mod organisations;
