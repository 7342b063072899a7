//! The HTTP parts that every route shares.

mod cookies;
mod export;
mod form;
mod page;
mod params;
mod sheet;
mod trail;
mod visit;
mod words;

pub use self::form::{Form, Input};
pub use self::page::{
    Frame, Framing, document, error_page, form_fault, json, post_form, redirect, render, render_framed,
    status_of,
};
pub use self::params::{Params, with_query};
pub use self::sheet::{ACTIONS, Block, Cell, Sheet, Surround};
pub use self::visit::Visit;
pub use self::words::Words;
