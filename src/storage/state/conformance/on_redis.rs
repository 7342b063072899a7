//! The suite on Redis: alone, behind Sentinel, and as a cluster.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use super::{conforms, later, run};
use crate::crypto::keys::MasterKey;
use crate::storage::state::Store;
use crate::testing::noon;
use crate::testing::servers::{Daemon, free_port};

#[test]
fn redis_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (_server, port) = redis_server(folder.path(), "requirepass p@ss", false);
    conforms(&|| open_redis(folder.path(), &format!("redis://:p%40ss@127.0.0.1:{port}/2")));
}

#[test]
fn redis_through_sentinel() {
    let folder = tempfile::tempdir().unwrap();
    let (_master, master) = redis_server(folder.path(), "", false);
    let (_sentinel, port) =
        redis_server(folder.path(), &format!("sentinel monitor main 127.0.0.1 {master} 1"), true);
    let dead = free_port();
    conforms(&|| {
        open_redis(folder.path(), &format!("redis+sentinel://127.0.0.1:{dead},127.0.0.1:{port}/main"))
    });
}

#[test]
fn redis_cluster() {
    let folder = tempfile::tempdir().unwrap();
    let nodes = [0, 1, 2].map(|node| {
        let settings =
            format!("cluster-enabled yes\ncluster-port {}\ncluster-config-file nodes-{node}", free_port());
        redis_server(folder.path(), &settings, false)
    });
    let addresses = nodes.each_ref().map(|(_, port)| format!("127.0.0.1:{port}"));
    let cli = |arguments: &[&str]| {
        String::from_utf8(Command::new("redis-cli").args(arguments).output().unwrap().stdout).unwrap()
    };
    cli(&["--cluster", "create", &addresses[0], &addresses[1], &addresses[2], "--cluster-yes"]);
    for (_, port) in &nodes {
        assert!((0..300).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            cli(&["-p", &port.to_string(), "cluster", "info"]).contains("cluster_state:ok")
        }));
    }
    conforms(&|| open_redis(folder.path(), &format!("redis+cluster://{}", addresses[0])));
    let store = open_redis(folder.path(), &format!("redis+cluster://{}", addresses[1]));
    run(async {
        for name in 0..60 {
            assert!(store.slot(&[&name.to_string()], noon()).add(&(), later(60)).await.unwrap());
        }
    });
    let holders = nodes.iter().filter(|(_, port)| cli(&["-p", &port.to_string(), "dbsize"]).trim() != "0");
    assert!(holders.count() == 3);
}

fn redis_server(folder: &Path, settings: &str, is_sentinel: bool) -> (Daemon, u16) {
    let port = free_port();
    let file = folder.join(format!("{port}.conf"));
    std::fs::write(&file, format!("bind 127.0.0.1\nport {port}\ndir {}\n{settings}\n", folder.display()))
        .unwrap();
    let mut command = Command::new("redis-server");
    command.arg(file);
    if is_sentinel {
        command.arg("--sentinel");
    }
    (Daemon::start(&mut command, port), port)
}

fn open_redis(folder: &Path, url: &str) -> Arc<Store> {
    let settings = toml::from_str(&format!("url = '{url}'\ntimeout = '20s'")).unwrap();
    Store::redis(&settings, folder, MasterKey::open(folder).unwrap()).unwrap().into()
}
