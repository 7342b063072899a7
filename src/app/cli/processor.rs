//! Has aws-lc use its quicker RSA code on AMD's Zen 3.
//!
//! There its AVX2 code makes an RSA-2048 signature in an eighth less time than the code that it picks,
//! and it takes the AVX2 code once BMI1 is hidden from it. It reads that wish from the environment
//! before `main`, so the process has to start again. Longer keys lose a third by it.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::base::clock::Time;
use crate::config::Config;
use crate::crypto::keys::{Certificate, KeyRing};

/// Replaces this process with the same command, unless that is no gain or fails. Nothing may have
/// been done before. A failure leaves SIGPIPE fatal.
pub fn restart_if_quicker(config: &Path, now: Time) -> io::Result<()> {
    let is_quicker = is_zen_3()
        && std::env::var_os(VARIABLE).is_none()
        && Config::outline(config).is_some_and(|config| !may_have_long_key(&config, now));
    // Not a program that embeds us, nor a loader that was given our path.
    let is_ours = |program: &Path| program.file_name().is_some_and(|name| name == "fedgate");
    let Some(program) = std::env::current_exe().ok().filter(|program| is_quicker && is_ours(program)) else {
        return Ok(());
    };
    tracing::info!("starting again with {VARIABLE}={WITHOUT_BMI1}, which signs quicker on this processor");
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    Err(Command::new(program).arg0(name).args(arguments).env(VARIABLE, WITHOUT_BMI1).exec())
}

/// Only AMD has SSE4a; VAES came with Zen 3, and AVX-512, which is quicker still, with Zen 4.
fn is_zen_3() -> bool {
    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    return is_x86_feature_detected!("sse4a")
        && is_x86_feature_detected!("vaes")
        && !is_x86_feature_detected!("avx512f");
    #[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
    false
}

/// Among those that logins use. Keys that are yet to be made will have 2048 bits.
fn may_have_long_key(config: &Config, now: Time) -> bool {
    let is_long = |certificate: &Certificate| certificate.rsa_bits.is_some_and(|bits| bits > 2048);
    config.networks.iter().any(|(name, network)| {
        let ring = KeyRing::path(&config.keys_dir(), name);
        let chain = network.tls.as_ref().map(|tls| config.home.join(&tls.cert));
        // A pipe reads once.
        if chain.iter().chain([&ring]).any(|path| path.exists() && !path.is_file()) {
            return true;
        }
        let (ring, chain) = (KeyRing::read(&ring), chain.and_then(|path| Certificate::read_all(&path).ok()));
        let mut generations = ring.iter().flat_map(|ring| ring.published(now));
        generations.any(|keys| is_long(&keys.signing.certificate) || is_long(&keys.decryption.certificate))
            || chain.unwrap_or_default().first().is_some_and(is_long)
    })
}

const VARIABLE: &str = "OPENSSL_ia32cap";
/// Clears bit 3 of CPUID leaf 7's EBX, and nothing of leaf 1.
const WITHOUT_BMI1: &str = "~0:~0x8";
