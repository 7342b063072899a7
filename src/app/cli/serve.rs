//! `fedgate serve`, `demo` and `init`.

use std::io::IsTerminal;
use std::path::Path;

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::{AnyResult, block_on, say};
use crate::app::demo::{Demo, PASSWORD};
use crate::app::server::Server;
use crate::base::clock::Clock;
use crate::base::files::{self, Readers};

pub fn serve(config: &Path, json: bool, clock: Clock) -> AnyResult {
    start_logging("warn,fedgate=info", json);
    block_on(async {
        let stopped = until_stopped()?;
        let server = Server::start(config, clock)?;
        stopped(&|| server.reload()).await;
        Ok(())
    })
}

pub fn demo(port: Option<u16>, clock: Clock) -> AnyResult {
    start_logging("warn", false);
    block_on(async {
        let stopped = until_stopped()?;
        let demo = Demo::start(port, clock).await?;
        say(format_args!("The demo federation is running. Open {}", demo.start_page));
        say(format_args!(
            "Its console is at {}: choose Aurora, and sign in as alice with {PASSWORD}",
            demo.console
        ));
        say(format_args!("Its files are in {} until you stop it with Ctrl-C.", demo.folder.display()));
        stopped(&|| ()).await;
        Ok(())
    })
}

pub fn init(folder: &Path) -> AnyResult {
    let files = [
        ("fedgate.toml", include_str!("../../../deploy/init/fedgate.toml")),
        ("circles/local.toml", include_str!("../../../deploy/init/circles/local.toml")),
        ("metadata/partners.toml", include_str!("../../../deploy/init/metadata/partners.toml")),
    ];
    let files = files.map(|(name, content)| (folder.join(name), content));
    if let Some((path, _)) = files.iter().find(|(path, _)| path.exists()) {
        return Err(format!("{} exists already; nothing was written", path.display()).into());
    }
    for (path, content) in files {
        files::replace(&path, content.as_bytes(), Readers::Anyone)
            .map_err(|error| format!("{}: {error}", path.display()))?;
        say(format_args!("wrote {}", path.display()));
    }
    say(
        "Next, in that folder: `fedgate user add NAME --domain-admin`, add a service to metadata/ and circles/, `fedgate check`, `fedgate serve`.",
    );
    Ok(())
}

/// Takes over the signals at once. The result waits for SIGTERM or SIGINT, passing each SIGHUP on.
fn until_stopped() -> AnyResult<impl AsyncFnOnce(&dyn Fn())> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move |on_hangup: &dyn Fn()| {
        loop {
            tokio::select! {
                _ = terminate.recv() => return,
                _ = interrupt.recv() => return,
                _ = hangup.recv() => on_hangup(),
            }
        }
    })
}

fn start_logging(default: &str, json: bool) {
    let filter = ["FEDGATE_LOG", "RUST_LOG"].into_iter().find_map(|name| EnvFilter::try_from_env(name).ok());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|| default.into()))
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        // Reporting that the log cannot be written, as on a full disk, would panic.
        .log_internal_errors(false);
    if json { log.json().flatten_event(true).init() } else { log.init() }
}
