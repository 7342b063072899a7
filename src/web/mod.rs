//! The HTTP parts that every route shares.

pub mod branding;
mod cookies;
mod export;
mod form;
pub mod forms;
mod i18n;
mod page;
mod params;
mod request;
mod response;
mod trace;

pub use self::form::{Form, Input};
pub use self::i18n::Words;
pub use self::page::{ACTIONS, Block, Cell, Page, Surround};
pub use self::params::{Params, with_query};
pub use self::request::Request;
pub use self::response::{
    Frame, Framing, document, error_page, form_fault, json, post_form, redirect, render, render_framed,
    status_of,
};
