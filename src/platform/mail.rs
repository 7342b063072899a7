//! Mail: queued in the directory, then sent by SMTP or written to files, and retried.

use std::time::Duration;

use chrono::TimeDelta;
use lettre::message::header::ContentType;
use lettre::message::{Mailbox, Message};
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::files::{self, Readers};
use crate::base::secret::{from_base64url, random_id, short_digest, to_base64url};
use crate::config::{Config, MailSettings};
use crate::crypto::keys::MasterKey;
use crate::storage::directory::{Directory, Record};

pub struct Postbox<'a> {
    pub directory: &'a Directory,
    pub master: &'a MasterKey,
}

#[derive(Deserialize, Serialize)]
pub struct Mail {
    pub to: String,
    pub subject: String,
    pub body: String,
}

#[derive(Deserialize, Serialize)]
struct Queued {
    id: String,
    /// The mail, encrypted, since it can hold a link that resets a password.
    sealed: String,
    queued: Time,
    due: Time,
    attempts: u32,
    /// A random value, by which a node knows that it was the one to claim this attempt.
    claim: String,
}

impl Postbox<'_> {
    /// Queues the mail unless one about this `occasion` is waiting for the same recipient.
    pub async fn post(&self, occasion: &str, mail: &Mail, now: Time) -> Result<()> {
        let sealed = to_base64url(self.master.seal(&["mail"], mail)?);
        let queued = Queued {
            id: short_digest(&[occasion, &mail.to]),
            sealed,
            queued: now,
            due: now,
            attempts: 0,
            claim: String::new(),
        };
        self.directory.add_record(&queued).await.map(drop)
    }
}

/// A node claims each mail before sending it, so that a cluster sends it once.
pub async fn send_due(postbox: &Postbox<'_>, config: &Config, now: Time) -> Result<()> {
    let directory = postbox.directory;
    let started = std::time::Instant::now();
    let queue = directory.records::<Queued>(&[], 0..BATCH).await?;
    for waiting in queue.into_iter().filter(|waiting| waiting.due <= now) {
        let claim = random_id();
        // The mails before this one may have taken long.
        let now = now + started.elapsed();
        let take = |mail: &mut Queued| {
            if mail.due <= now {
                mail.due = now + CLAIM_TIME;
                mail.attempts += 1;
                mail.claim = claim.clone();
            }
            Ok(())
        };
        let Some(mail) = directory.update_record(&waiting.id, take).await?.filter(|mail| mail.claim == claim)
        else {
            continue;
        };
        match deliver(postbox, config, &mail).await {
            Err(Failure::Temporary(cause)) if now < mail.queued + GIVE_UP_AFTER => {
                tracing::warn!(
                    mail = mail.id,
                    attempts = mail.attempts,
                    cause,
                    "mail not sent; it will be tried again"
                );
                let due = now + TimeDelta::seconds(1 << mail.attempts.min(11));
                directory
                    .update_record(&mail.id, |mail: &mut Queued| {
                        mail.due = due;
                        Ok(())
                    })
                    .await?;
                continue;
            }
            Err(Failure::Temporary(cause) | Failure::Permanent(cause)) => {
                tracing::error!(mail = mail.id, cause, "mail given up")
            }
            Ok(()) => tracing::info!(mail = mail.id, "mail sent"),
        }
        directory.delete_record::<Queued>(&mail.id).await?;
    }
    Ok(())
}

enum Failure {
    Temporary(String),
    Permanent(String),
}

async fn deliver(postbox: &Postbox<'_>, config: &Config, queued: &Queued) -> Result<(), Failure> {
    let mail: Option<Mail> =
        from_base64url(&queued.sealed).and_then(|sealed| postbox.master.unseal(&["mail"], &sealed));
    let mail = mail.ok_or_else(|| Failure::Temporary("it was encrypted with another master.key".into()))?;
    let from = sender(&config.mail).map_err(Failure::Temporary)?;
    let to = mail
        .to
        .parse::<lettre::Address>()
        .map_err(|_| Failure::Permanent("the recipient is no address".into()))?;
    let id = format!("<{}.{}@{}>", queued.id, queued.queued.timestamp(), from.email.domain());
    // `=?` would start an encoded word, which a mail reader decodes to anything.
    let subject = mail.subject.replace(char::is_control, " ").replace("=?", "= ?");
    let message = Message::builder().from(from).to(to.into()).message_id(Some(id)).date(queued.queued.into());
    let message = message.subject(subject).header(ContentType::TEXT_PLAIN).body(mail.body);
    let message = message.map_err(|error| Failure::Permanent(error.to_string()))?;
    let Some(url) = &config.mail.url else {
        let path = config.data_dir().join("mail").join(format!(
            "{}-{}.eml",
            queued.queued.format("%Y%m%dT%H%M%S"),
            queued.id
        ));
        return files::replace(&path, &message.formatted(), Readers::Owner)
            .map_err(|error| Failure::Temporary(error.to_string()));
    };
    let transport = AsyncSmtpTransport::<Tokio1Executor>::from_url(url.expose())
        .map_err(|_| Failure::Temporary("faulty url".into()))?;
    let sent =
        tokio::time::timeout(SMTP_TIMEOUT, async { transport.build::<Tokio1Executor>().send(message).await })
            .await;
    // A server's reply can quote the address, so only its code is logged.
    match sent.map_err(|_| Failure::Temporary("the server did not answer in time".into()))? {
        Ok(_) => Ok(()),
        Err(error) => Err(match error.status().map(|code| code.to_string()) {
            // Even a permanent code can mean a relay that is set up wrongly, which gets mended.
            Some(code) => Failure::Temporary(format!("SMTP {code}")),
            None => Failure::Temporary(error.to_string()),
        }),
    }
}

/// Checks `[mail]`. The error is the faulty key and its problem.
pub fn check(settings: &MailSettings) -> Result<(), (&'static str, String)> {
    sender(settings).map_err(|problem| ("from", problem))?;
    match &settings.url {
        Some(_) if settings.from.is_none() => Err(("from", "`from` is missing".into())),
        Some(url) if AsyncSmtpTransport::<Tokio1Executor>::from_url(url.expose()).is_err() => {
            Err(("url", "not an smtp:// or smtps:// address".into()))
        }
        _ => Ok(()),
    }
}

fn sender(settings: &MailSettings) -> Result<Mailbox, String> {
    settings
        .from
        .as_deref()
        .unwrap_or("fedgate@localhost")
        .parse()
        .map_err(|_| "`from` is not an e-mail address".into())
}

impl Record for Queued {
    const KIND: &str = "mail";

    fn id(&self) -> String {
        self.id.clone()
    }

    fn keys(&self) -> Vec<String> {
        Vec::new()
    }
}

const BATCH: usize = 1000;
const SMTP_TIMEOUT: Duration = Duration::from_secs(30);
/// How long other nodes leave a claimed mail alone.
const CLAIM_TIME: TimeDelta = TimeDelta::seconds(120);
const GIVE_UP_AFTER: TimeDelta = TimeDelta::days(4);
