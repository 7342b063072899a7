//! The suite on OpenLDAP.

use std::fs;
use std::process::Command;

use super::{conforms, long_lists, open};
use crate::storage::directory::{Backend, Directory, ldap};
use crate::testing::servers::{Daemon, free_port};

#[test]
fn slapd() {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    let home = folder.path().display();
    let ours = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/ldap/fedgate.schema");
    let standard =
        ["core", "cosine", "inetorgperson"].map(|name| format!("include /etc/ldap/schema/{name}.schema\n"));
    let settings = format!(
        "{}include {ours}\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\npidfile {home}/pid\n\
         database monitor\ndatabase mdb\nsuffix dc=test\nrootdn cn=admin,dc=test\nrootpw secret\ndbnosync\nmaxsize 100000000\nindex objectClass,fedgateKey eq\ndirectory {home}\n",
        standard.concat()
    );
    fs::write(folder.path().join("slapd.conf"), settings).unwrap();
    let url = format!("ldap://127.0.0.1:{port}");
    let arguments = ["-d", "0", "-h", &url, "-f", &format!("{home}/slapd.conf")];
    let _slapd = Daemon::start(Command::new("/usr/sbin/slapd").args(arguments), port);
    let section = format!(
        "[directory]\nurl='{url}'\nbase='dc=test'\nbind_dn='cn=admin,dc=test'\nbind_password='secret'"
    );
    actix_web::rt::System::new().block_on(async {
        conforms(open(folder.path(), &section)).await;
        long_lists::conform(open(folder.path(), &section), open(folder.path(), &section)).await;
        connections_are_reused_but_not_for_ever(open(folder.path(), &section)).await;
    });
}

async fn connections_are_reused_but_not_for_ever(directory: Directory) {
    let Backend::Ldap(ldap) = &directory.backend else { panic!() };
    let mut totals = Vec::new();
    for _ in 0..ldap::MAX_USES * 3 {
        let counter = "cn=Total,cn=Connections,cn=Monitor".parse().unwrap();
        let entry = ldap.read(&counter, "(objectClass=*)", &["monitorCounter"]).await.unwrap().unwrap();
        totals.push(entry.first("monitorCounter").unwrap().to_owned());
    }
    totals.dedup();
    assert_eq!(totals.len(), 3);
}
