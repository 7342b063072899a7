//! A signed document, ready to be sent any number of times.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::body::SizedStream;
use actix_web::http::{Method, header};
use actix_web::web::Bytes;
use futures_util::{StreamExt, stream};

use super::fault;
use crate::base::error::Result;
use crate::base::secret::{hashed, random_id};
use crate::protocols::saml::metadata::MEDIA_TYPE;
use crate::web::Request;

pub struct Published {
    plain: Content,
    gzip: Content,
    tag: String,
}

#[derive(Clone)]
enum Content {
    Memory(Bytes),
    /// Has no name, so it goes with its last reader.
    File {
        file: Arc<File>,
        size: usize,
    },
}

impl Published {
    /// A large document is kept in the folder `scratch`.
    pub fn new(xml: String, scratch: &Path) -> Result<Self> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(3));
        let gzip = encoder.write_all(xml.as_bytes()).and_then(|()| encoder.finish()).map_err(fault)?;
        Ok(Self {
            tag: hashed(&xml),
            plain: Content::new(xml.into_bytes(), scratch),
            gzip: Content::new(gzip, scratch),
        })
    }

    pub fn respond(&self, request: &Request) -> HttpResponse {
        let takes_gzip = request.header("accept-encoding").unwrap_or_default().split(',').any(|offer| {
            let (name, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
            name.trim().eq_ignore_ascii_case("gzip")
                && weight.trim().trim_start_matches("q=").parse().is_ok_and(|q: f32| q > 0.0)
        });
        let etag = format!("\"{}{}\"", self.tag, if takes_gzip { "-gzip" } else { "" });
        let unchanged = request.header("if-none-match").is_some_and(|known| known.contains(&self.tag));
        let mut response = if unchanged { HttpResponse::NotModified() } else { HttpResponse::Ok() };
        response.insert_header((header::ETAG, etag)).insert_header((header::VARY, "Accept-Encoding"));
        response.insert_header((header::CACHE_CONTROL, "no-cache")).content_type(MEDIA_TYPE);
        if unchanged {
            return response.finish();
        }
        if takes_gzip {
            response.insert_header((header::CONTENT_ENCODING, "gzip"));
        }
        let content = if takes_gzip { self.gzip.clone() } else { self.plain.clone() };
        let size = content.size();
        // The server would read the whole body of a HEAD, and then drop it.
        let sent = if request.http.method() == Method::HEAD { 0 } else { size };
        // It also copies each chunk into the connection's buffer, so a slow reader holds about one.
        let chunks = stream::iter((0..sent).step_by(CHUNK)).then(move |start| content.clone().chunk(start));
        response.body(SizedStream::new(size as u64, chunks))
    }
}

impl Content {
    fn new(bytes: Vec<u8>, scratch: &Path) -> Self {
        if bytes.len() > MAX_IN_MEMORY {
            match unnamed_file(&bytes, scratch) {
                Ok(file) => return Self::File { file: Arc::new(file), size: bytes.len() },
                Err(error) => {
                    tracing::warn!(%error, "a signed document stays in memory, as the disk refused it")
                }
            }
        }
        Self::Memory(bytes.into_boxed_slice().into())
    }

    fn size(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File { size, .. } => *size,
        }
    }

    async fn chunk(self, start: usize) -> io::Result<Bytes> {
        let end = self.size().min(start + CHUNK);
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(start..end)),
            Self::File { file, .. } => {
                let read = move || {
                    let mut chunk = vec![0; end - start];
                    file.read_exact_at(&mut chunk, start as u64).map(|()| chunk.into())
                };
                tokio::task::spawn_blocking(read).await?
            }
        }
    }
}

fn unnamed_file(bytes: &[u8], scratch: &Path) -> io::Result<File> {
    let path = scratch.join(format!(".{}.spool", random_id()));
    let mut file = File::create_new(&path)?;
    std::fs::remove_file(path)?;
    file.write_all(bytes)?;
    Ok(file)
}

/// Above nearly every single entity, so that MDQ answers hold no open files.
const MAX_IN_MEMORY: usize = 256 << 10;
const CHUNK: usize = 64 << 10;
