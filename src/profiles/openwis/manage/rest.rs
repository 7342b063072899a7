//! The operations of `/api/v1` on favourites and quotas.

use crate::accounts::management::{Caller, Paging};
use crate::config::QuotaLimits;
use crate::manage::rest::Call;
use crate::manage::rest::operation::{Operation, operation};
use crate::profiles::openwis::favourites::Favourites;
use crate::profiles::openwis::quotas::Report;

pub fn favourites() -> Vec<Operation<Caller>> {
    vec![
        operation(
            "GET /users/{user}/favourites",
            "Get dissemination favourites",
            async |call: &Call<'_>, ()| call.admin().favourites(call.part("user")).await,
        ),
        operation(
            "PUT /users/{user}/favourites",
            "Replace dissemination favourites",
            async |call: &Call<'_>, favourites: Favourites| {
                call.admin().set_favourites(call.part("user"), favourites).await
            },
        ),
    ]
}

pub fn quotas() -> Vec<Operation<Caller>> {
    vec![
        operation(
            "GET /centres/{centre}/quotas",
            "List quotas, the blacklisted first",
            async |call: &Call<'_>, paging: Paging| {
                paging.of(call.admin().quotas(call.part("centre"), &paging.search()).await?).await
            },
        ),
        operation(
            "GET /centres/{centre}/quotas/{user}",
            "Get today's counts, and whether a user is blacklisted",
            async |call: &Call<'_>, ()| call.admin().quota(call.part("centre"), call.part("user")).await,
        ),
        operation(
            "POST /centres/{centre}/quotas/{user}/reports",
            "Report a delivery",
            async |call: &Call<'_>, report: Report| {
                call.admin().report(call.part("centre"), call.part("user"), &report).await
            },
        ),
        operation(
            "PUT /centres/{centre}/quotas/{user}/limits",
            "Set a user's thresholds",
            async |call: &Call<'_>, limits: QuotaLimits| {
                call.admin().set_limits(call.part("centre"), call.part("user"), Some(limits)).await
            },
        ),
        operation(
            "DELETE /centres/{centre}/quotas/{user}/limits",
            "Return to the usual thresholds",
            async |call: &Call<'_>, ()| {
                call.admin().set_limits(call.part("centre"), call.part("user"), None).await
            },
        ),
        operation(
            "PUT /centres/{centre}/quotas/{user}/blacklisting",
            "Blacklist a user",
            async |call: &Call<'_>, ()| {
                call.admin().set_blacklisted(call.part("centre"), call.part("user"), true).await
            },
        ),
        operation(
            "DELETE /centres/{centre}/quotas/{user}/blacklisting",
            "Lift a blacklisting",
            async |call: &Call<'_>, ()| {
                call.admin().set_blacklisted(call.part("centre"), call.part("user"), false).await
            },
        ),
    ]
}
