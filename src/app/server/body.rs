//! Reading a request's body within limits on size, time and memory.

use std::future::poll_fn;
use std::time::Duration;

use actix_web::error::PayloadError;
use actix_web::web::{Bytes, BytesMut, Payload};
use futures_util::StreamExt;

use super::request::Rejection;
use super::stream::Reading;
use crate::base::error::{Kind, Refusal};
use crate::platform::rate_limit::Permit;
use crate::web::Request;

/// A large body comes with a permit, to be held for as long as it is worked on.
pub async fn read(
    request: &Request,
    mut payload: Payload,
    reading: &Reading,
) -> Result<(Bytes, Option<Permit>), Rejection> {
    let cut_off =
        || Rejection::Refused(Refusal::invalid("encoding", "the body was cut off or came too slowly"));
    let mut permit = None;
    let announced: usize =
        request.header("content-length").and_then(|length| length.parse().ok()).unwrap_or(0);
    reserve(request, announced, &mut permit)?;
    let gather = async {
        let mut body = BytesMut::new();
        while let Some(chunk) = next_chunk(&mut payload, reading, announced.saturating_sub(body.len())).await
        {
            let chunk = chunk.map_err(|_| cut_off())?;
            reserve(request, body.len() + chunk.len(), &mut permit)?;
            body.extend_from_slice(&chunk);
        }
        Ok((body.freeze(), permit))
    };
    tokio::time::timeout(TIME, gather).await.map_err(|_| cut_off())?
}

fn reserve(request: &Request, length: usize, permit: &mut Option<Permit>) -> Result<(), Rejection> {
    if length > MAX {
        let detail = format!("expected a body of at most {MAX} bytes, got more");
        return Err(Rejection::Refused(Refusal::new(Kind::TooLarge, "size", detail)));
    }
    if length > SMALL && permit.is_none() {
        *permit = Some(request.gateway.limits.large_body(request.browser.address).map_err(Rejection::Limit)?);
    }
    Ok(())
}

/// The connection reads only while a chunk is awaited.
async fn next_chunk(
    payload: &mut Payload,
    reading: &Reading,
    expected: usize,
) -> Option<Result<Bytes, PayloadError>> {
    poll_fn(|context| {
        let next = payload.poll_next_unpin(context);
        if next.is_pending() {
            reading.resume(expected);
        } else {
            reading.pause();
        }
        next
    })
    .await
}

/// Room for the largest message in base64 and URL-encoding.
const MAX: usize = 2 * crate::protocols::saml::MAX_MESSAGE;
/// Above an ordinary signed and encrypted Response.
const SMALL: usize = 64 << 10;
const TIME: Duration = Duration::from_secs(30);
