//! What every back end of the store must do.

#[cfg(feature = "server-tests")]
mod on_redis;

use std::future::Future;

use chrono::TimeDelta;

use super::*;
use crate::testing::noon;

#[test]
fn embedded() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Arc::new(Store::embedded(folder.path(), MasterKey::open(folder.path()).unwrap()));
    let store = open();
    conforms(&|| Arc::clone(&store));
    drop(store);

    assert_eq!(
        run(open().slot::<String>(&["kept"], noon()).get()).unwrap().as_deref(),
        Some("a personal value")
    );
    for file in std::fs::read_dir(folder.path()).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("a personal value"));
    }
    run(open().settle()).unwrap();
    run(open().sweep(later(3600))).unwrap();
    assert_eq!(run(open().slot::<String>(&["kept"], noon()).get()).unwrap(), None);
}

fn conforms(open: &(impl Fn() -> Arc<Store> + Sync)) {
    run(async {
        let store = open();
        let at = |name, now| store.slot::<String>(&[name], now);
        assert!(at("kept", noon()).add(&"a personal value".into(), later(60)).await.unwrap());
        assert!(!at("kept", noon()).add(&"another".into(), later(60)).await.unwrap());

        assert!(at("brief", noon()).add(&"old".into(), later(1)).await.unwrap());
        assert_eq!(at("brief", later(1)).get().await.unwrap(), None);
        assert_eq!(at("brief", later(1)).take().await.unwrap(), None);
        assert_eq!(at("brief", later(1)).update(|_| Ok(later(60))).await.unwrap(), None);
        assert!(at("brief", later(1)).add(&"new".into(), later(60)).await.unwrap());

        let count =
            async |now| store.slot(&["window"], now).count(2, now + TimeDelta::seconds(10)).await.unwrap();
        assert_eq!([count(noon()).await, count(later(9)).await, count(later(10)).await], [2, 4, 2]);
        let total = async |now| store.slot(&["window"], now).total().await.unwrap();
        assert_eq!([total(later(10)).await, total(later(20)).await], [2, 0]);
        let tally = |name, step| store.slot(&[name], noon()).tally(step, later(60));
        let together =
            vec![tally("all", 3), at("put", noon()).put(&"7".into(), later(60)).unwrap(), tally("own", 1)];
        assert_eq!(store.execute(together, noon()).await.unwrap(), [3, 1]);
        assert_eq!(store.execute(vec![tally("all", -1)], noon()).await.unwrap(), [2]);
        let is_filled = async |now| at("put", now).is_filled().await.unwrap();
        assert_eq!([is_filled(later(59)).await, is_filled(later(60)).await], [true, false]);
        let (read, version) = at("put", noon()).get_versioned().await.unwrap().unwrap();
        let change = |value: &mut String| {
            *value = "changed since".into();
            Ok(later(60))
        };
        at("put", noon()).update(change).await.unwrap();
        assert_eq!(at("put", noon()).take_from(read, version).await.unwrap().unwrap(), "changed since");
        assert_eq!(at("put", noon()).take_from("7".into(), Version::default()).await.unwrap(), None);

        let forged = at("forged", noon()).command(Operation::Put(vec![2; 60], later(60)));
        store.execute(vec![forged], noon()).await.unwrap();
        assert!(at("forged", noon()).is_filled().await.is_err());

        let index = |now| store.slot(&["index"], now);
        let member = |n: u8| store.slot(&["member", &n.to_string()], noon());
        for n in (0..60).chain([59]) {
            member(n).add(&n, later(60)).await.unwrap();
            store
                .execute(vec![index(noon()).append(&member(n), later(70 - i64::from(n)))], noon())
                .await
                .unwrap();
        }
        member(10).take().await.unwrap();
        assert_eq!(index(later(59)).members().await.unwrap(), (11..60).collect::<Vec<u8>>());
        assert!(store.slot(&["sum"], noon()).add(&0, later(60)).await.unwrap());
    });

    let winners = |attempt: &(dyn Fn(&Store) -> bool + Sync)| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..16).map(|_| scope.spawn(|| attempt(&open()))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).filter(|&won| won).count()
        })
    };
    assert_eq!(winners(&|store| run(store.slot(&["once"], noon()).add(&1, later(60))).unwrap()), 1);
    assert_eq!(winners(&|store| run(store.slot::<u8>(&["once"], noon()).take()).unwrap().is_some()), 1);
    assert_eq!(winners(&|store| run(store.slot(&["n"], noon()).count(1, later(60))).unwrap() <= 5), 5);
    let increment = |sum: &mut u8| {
        *sum += 1;
        Ok(later(60))
    };
    assert_eq!(winners(&|store| run(store.slot(&["sum"], noon()).update(increment)).unwrap() == Some(16)), 1);
}

fn later(seconds: i64) -> Time {
    noon() + TimeDelta::seconds(seconds)
}

fn run<T>(future: impl Future<Output = T>) -> T {
    actix_web::rt::System::new().block_on(future)
}
