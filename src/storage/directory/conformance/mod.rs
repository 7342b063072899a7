//! What every back end of the directory must do.

mod long_lists;
#[cfg(feature = "server-tests")]
mod on_slapd;

use std::fs;
use std::path::Path;

use super::*;
use crate::config::Findings;

#[test]
fn embedded() {
    let folder = tempfile::tempdir().unwrap();
    actix_web::rt::System::new().block_on(async {
        conforms(open(folder.path(), "")).await;
        long_lists::conform(open(folder.path(), ""), open(folder.path(), "")).await;
    });
}

fn open(folder: &Path, section: &str) -> Directory {
    let path = folder.join("fedgate.toml");
    fs::write(&path, format!("[networks.n]\nurl='http://127.0.0.1:1'\nlisten='127.0.0.1:1'\n{section}"))
        .unwrap();
    Directory::open(&Config::load(&path, &mut Findings::default(), |_, _, _| ()).unwrap(), &[]).unwrap()
}

async fn conforms(directory: Directory) {
    directory.check_reachable().await.unwrap();
    let people = directory.unit("people");
    let person = |name: &str| {
        Entry::new(people.child("cn", name), &["inetOrgPerson"]).with("sn", ["x"]).with("uid", [name])
    };
    let names = ["Doe, John (IT)", "a*", "ab", "back\\slash", "René", "#1 + \"2\""];
    for name in names {
        assert!(directory.add(&person(name)).await.unwrap());
        assert!(!directory.add(&person(&name.to_uppercase())).await.unwrap());
    }
    for name in names {
        let found = directory.search(&people, Filter::equals("uid", name.to_uppercase()), 9).await.unwrap();
        assert_eq!(found.iter().map(|entry| entry.first("UID").unwrap()).collect::<Vec<_>>(), [name]);
    }
    let everyone = Filter::equals("objectClass", "inetOrgPerson");
    let whole = directory.search(&people, everyone.clone(), 99).await.unwrap();
    assert_eq!(whole.len(), names.len());
    assert_eq!(
        directory.list_entries(Query::new(people.clone(), everyone.clone())).at(2..4).await.unwrap(),
        whole[2..4]
    );
    assert_eq!(
        directory.search(&directory.unit("groups"), Filter::equals("uid", "ab"), 9).await.unwrap(),
        []
    );
    assert_eq!(directory.search(&directory.unit("missing"), everyone.clone(), 9).await.unwrap(), []);

    let doe = person(names[0]).dn;
    let group = Entry::new(directory.unit("groups").child("cn", "staff"), &["groupOfUniqueNames"]);
    let respelled = format!("CN=doe\\, JOHN (it), {people}");
    assert!(directory.add(&group.clone().with("uniqueMember", [respelled])).await.unwrap());
    let of_doe = Filter::Any(vec![Filter::equals("member", &doe), Filter::equals("uniqueMember", &doe)]);
    assert_eq!(directory.search_names(&directory.unit("groups"), of_doe).await.unwrap(), [group.dn]);

    let rename = vec![Change::Replace("uid", vec!["jdoe".into()]), Change::Replace("mail", vec![])];
    assert!(directory.modify(&doe, rename.clone()).await.unwrap());
    assert_eq!(directory.search(&people, Filter::equals("uid", names[0]), 9).await.unwrap(), []);
    assert_eq!(
        directory.search_names(&people, Filter::equals("uid", "jdoe")).await.unwrap(),
        std::slice::from_ref(&doe)
    );

    let swap = |old: &str| vec![Change::Add("uid", "second".into()), Change::Remove("uid", old.into())];
    assert!(!directory.modify(&doe, swap("absent")).await.unwrap());
    assert!(directory.modify(&doe, swap("JDOE")).await.unwrap());
    assert!(!directory.modify(&doe, vec![Change::Add("uid", "second".into())]).await.unwrap());
    let starting = async |start: &str| {
        directory.search(&people, Filter::StartsWith("uid", start.into()), 9).await.unwrap().len()
    };
    assert_eq!([starting("A").await, starting("a*").await, starting("jd").await], [2, 1, 0]);

    let unset = directory.get(&doe).await.unwrap();
    assert!(!directory.check_password(unset.as_ref(), "right").await.unwrap());
    assert!(directory.set_password(&doe, "right").await.unwrap());
    let entry = directory.get(&doe).await.unwrap();
    assert!(!entry.as_ref().unwrap().first("userPassword").unwrap().contains("right"));
    assert!(directory.check_password(entry.as_ref(), "right").await.unwrap());
    for (entry, password) in [(entry.as_ref(), "wrong"), (entry.as_ref(), ""), (None, "right")] {
        assert!(!directory.check_password(entry, password).await.unwrap());
    }

    let mut pictured = person("pictured");
    pictured.push_raw("jpegPhoto", vec![0xff, 0xd8, 0]);
    pictured.push_raw("jpegPhoto", b"text".to_vec());
    assert!(directory.add(&pictured).await.unwrap());
    assert!(directory.modify(&pictured.dn, vec![Change::Add("uid", "other".into())]).await.unwrap());
    let stored = directory.get(&pictured.dn).await.unwrap().unwrap();
    assert!(stored.raw_values("jpegPhoto").eq(pictured.raw_values("jpegPhoto")));
    assert!(directory.modify(&pictured.dn, vec![Change::Replace("jpegPhoto", vec![])]).await.unwrap());
    assert!(!directory.get(&pictured.dn).await.unwrap().unwrap().has_any("jpegPhoto"));

    assert!(directory.delete(&people).await.is_err());
    assert!(
        directory
            .add(&Entry::new(directory.unit("missing").child("ou", "x"), &["organizationalUnit"]))
            .await
            .is_err()
    );
    assert!(directory.delete(&doe).await.unwrap());
    assert!(!directory.delete(&doe).await.unwrap());
    assert!(!directory.modify(&doe, rename).await.unwrap());
    assert_eq!(directory.get(&doe).await.unwrap(), None);
}
