//! The reader and writer of the `_saml_idp` cookie, at OpenAM's addresses and with its parameters.

use actix_web::HttpResponse;

use crate::base::error::{Refusal, Result};
use crate::broker::remembered::{self, COOKIE};
use crate::config::web_address;
use crate::trust::ProviderRole;
use crate::web::{self, Params, Visit, with_query};

pub fn reader(visit: &Visit) -> Result<HttpResponse> {
    let (params, list) = (visit.params()?, remembered::encode(&remembered::read(visit)));
    Ok(web::redirect(&with_query(
        return_address(visit, &params)?,
        &[(COOKIE, Some(list.as_str()).filter(|list| !list.is_empty()))],
    )))
}

pub async fn writer(visit: &Visit) -> Result<HttpResponse> {
    let params = visit.params()?;
    let known = match params.get(COOKIE) {
        Some(id) if id != visit.network.idp_entity_id => visit.member::<ProviderRole>(id).await.map(drop),
        _ => Ok(()),
    };
    let address = return_address(visit, &params)?;
    match (params.get(COOKIE), known) {
        (Some(id), Ok(())) => remembered::record(visit, id, true),
        // The login that is passing through matters more than the cookie.
        (_, Err(refusal)) => drop(visit.log(&refusal)),
        (None, _) => {}
    }
    Ok(web::redirect(address))
}

fn return_address<'a>(visit: &Visit, params: &'a Params) -> Result<&'a str> {
    let address = params.require("RelayState")?;
    match web_address(address) {
        Some(url) if visit.trust().has_origin(&url) => Ok(address),
        url => {
            let origin = url.map(|url| url.origin().ascii_serialization());
            Err(Refusal::mismatch(
                "return-address",
                format_args!("the origin of a member of a circle"),
                origin,
            ))
        }
    }
}
