//! An older and a newer release on one store.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::FutureExt;
use serde::Deserialize;
use tempfile::TempDir;

use super::*;
use crate::base::clock::Time;
use crate::base::text::to_hex;
use crate::crypto::keys::MasterKey;
use crate::storage::state::{Backend, Index, Operation, Slot, Store};
use crate::testing::{awkward_text, for_seeds, noon};

/// Declares the same types in a module of this name, each with the further fields that are given.
macro_rules! release {
    ($name:ident { $($fields:tt)* } { $($variants:tt)* }) => {
        mod $name {
            use super::*;

            #[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
            pub struct Session {
                pub uses: u32,
                pub sign_in: SignIn,
                pub participants: Vec<Participant>,
                pub upstreams: Vec<(String, SignIn)>,
                pub stage: Stage,
                $($fields)*
            }

            #[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
            pub struct SignIn {
                pub person: String,
                pub at: u32,
                pub attributes: BTreeMap<String, String>,
                $($fields)*
            }

            #[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
            pub struct Participant {
                pub service: u64,
                pub index: u64,
                pub released: Vec<String>,
                $($fields)*
            }

            #[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
            pub enum Stage {
                #[default]
                Done,
                Waiting(SignIn),
                $($variants)*
            }
        }
    };
}

release!(older {} {});
release!(newer {
    #[serde(default)]
    pub note: BTreeMap<String, Vec<u64>>,
    #[serde(default, rename = "!bound_key")]
    pub bound_key: Option<String>,
} { Consent });

struct Site {
    store: Store,
    _folder: TempDir,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::embedded(folder.path(), MasterKey::open(folder.path()).unwrap());
        Self { store, _folder: folder }
    }

    fn older(&self) -> Slot<'_, older::Session> {
        self.store.slot(&["session"], noon())
    }

    fn newer(&self) -> Slot<'_, newer::Session> {
        self.store.slot(&["session"], noon())
    }

    fn write(&self, session: &newer::Session) {
        run(self.store.execute(vec![self.newer().put(session, later()).unwrap()], noon())).unwrap();
    }

    fn write_encoded(&self, format: SealFormat, plain: &[u8]) {
        let slot = self.older();
        let sealed = self.store.master.encrypt(format, &["store", &to_hex(&slot.key)], plain).unwrap();
        run(slot.run(Operation::Put(sealed, later()))).unwrap();
    }

    /// In tests the log holds only a megabyte.
    fn settle_sometimes(&self, rng: &mut Rng) {
        let Backend::Embedded(embedded) = &self.store.backend else { unreachable!() };
        if rng.u8(..20) == 0 {
            embedded.settle().unwrap();
        }
    }

    fn read(&self) -> newer::Session {
        run(self.newer().get()).unwrap().unwrap()
    }

    fn update_as_older(&self, change: impl Fn(&mut older::Session)) -> Result<Option<older::Session>> {
        run(self.older().update(|session| {
            change(session);
            Ok(later())
        }))
    }
}

/// The embedded back end never waits.
fn run<T>(future: impl Future<Output = T>) -> T {
    future.now_or_never().unwrap()
}

fn later() -> Time {
    noon() + TimeDelta::hours(1)
}

fn any_note(rng: &mut Rng) -> BTreeMap<String, Vec<u64>> {
    [(awkward_text(rng), vec![rng.u64(..)])].into()
}

fn any_sign_in(rng: &mut Rng) -> newer::SignIn {
    newer::SignIn {
        person: awkward_text(rng),
        at: rng.u32(1..),
        // Data that looks like a critical field is none.
        attributes: [(format!("!{}", awkward_text(rng)), "!".into())].into(),
        note: any_note(rng),
        bound_key: None,
    }
}

fn any_session(rng: &mut Rng) -> newer::Session {
    let participant = |rng: &mut Rng| newer::Participant {
        service: rng.u64(..),
        index: rng.u64(..),
        note: any_note(rng),
        ..Default::default()
    };
    newer::Session {
        uses: 0,
        sign_in: any_sign_in(rng),
        participants: (0..rng.usize(1..6)).map(|_| participant(rng)).collect(),
        upstreams: (0..rng.usize(1..3)).map(|n| (n.to_string(), any_sign_in(rng))).collect(),
        stage: newer::Stage::Waiting(any_sign_in(rng)),
        note: any_note(rng),
        bound_key: None,
    }
}

/// One update, written once for the types of either release.
macro_rules! any_update {
    ($release:ident, $session:expr, $seed:expr) => {{
        let mut rng = Rng::with_seed($seed);
        let session: &mut $release::Session = $session;
        session.uses += 1;
        for participant in &mut session.participants {
            if rng.bool() {
                participant.released.push(awkward_text(&mut rng));
            }
        }
        session.participants.retain(|_| rng.u8(..4) > 0);
        if rng.bool() {
            let new =
                $release::Participant { service: rng.u64(..), index: rng.u64(..), ..Default::default() };
            session.participants.push(new);
        }
        rng.shuffle(&mut session.participants);
        rng.shuffle(&mut session.upstreams);
        session.upstreams[0].1.at = rng.u32(..);
        match rng.u8(..4) {
            0 => session.sign_in.at = rng.u32(..),
            1 => session.sign_in.attributes.clear(),
            2 => {
                let person = rng.u64(..).to_string();
                session.sign_in = $release::SignIn { person, at: rng.u32(..), ..Default::default() };
            }
            _ => session.stage = $release::Stage::Done,
        }
    }};
}

#[test]
fn an_older_node_s_updates_leave_what_the_newer_node_s_would() {
    let site = Site::new();
    for_seeds(|rng| {
        let mut expected = any_session(rng);
        site.write(&expected);
        for _ in 0..2 {
            let seed = rng.u64(..);
            any_update!(newer, &mut expected, seed);
            site.update_as_older(|session| any_update!(older, session, seed)).unwrap();
            assert_eq!(site.read(), expected);
        }
        site.settle_sometimes(rng);
    });
}

#[test]
fn an_update_that_loses_a_race_keeps_the_unknown_fields_of_the_winner() {
    let site = Site::new();
    let mut rng = Rng::with_seed(1);
    site.write(&any_session(&mut rng));
    let (read, version) = run(site.older().get_versioned()).unwrap().unwrap();
    let winner = any_session(&mut rng);
    site.write(&winner);
    let count_use = |session: &mut older::Session| {
        session.uses += 1;
        Ok(later())
    };
    run(site.older().update_from(read, version, count_use)).unwrap();
    assert_eq!(site.read(), newer::Session { uses: 1, ..winner });
}

#[test]
fn a_member_that_could_be_an_edit_of_two_others_gets_the_unknown_fields_of_neither() {
    let site = Site::new();
    let note = any_note(&mut Rng::with_seed(1));
    let participant = |index| newer::Participant { index, note: note.clone(), ..Default::default() };
    site.write(&newer::Session { participants: vec![participant(1), participant(2)], ..Default::default() });
    let third = older::Participant { index: 3, ..Default::default() };
    site.update_as_older(|session| session.participants = vec![third.clone()]).unwrap();
    assert_eq!(site.read().participants, [newer::Participant { index: 3, ..Default::default() }]);
}

#[test]
fn a_critical_field_at_any_depth_or_an_unknown_variant_makes_only_the_older_node_refuse() {
    type Restrict = fn(&mut newer::Session);
    let restrictions: [(&str, Restrict); 7] = [
        ("`!bound_key`", |session| session.bound_key = Some(String::new())),
        ("`!bound_key`", |session| session.sign_in.bound_key = Some("key".into())),
        ("`!bound_key`", |session| session.participants.last_mut().unwrap().bound_key = Some("key".into())),
        ("`!bound_key`", |session| session.upstreams[0].1.bound_key = Some("key".into())),
        ("`!bound_key`", |session| {
            let newer::Stage::Waiting(sign_in) = &mut session.stage else { unreachable!() };
            sign_in.bound_key = Some("key".into());
        }),
        ("`!within_unknown`", |session| session.note = [("!within_unknown".into(), vec![])].into()),
        ("newer fedgate", |session| session.stage = newer::Stage::Consent),
    ];
    let site = Site::new();
    let index = site.store.slot::<Index<older::Session>>(&["index"], noon());
    run(site.store.execute(vec![index.append(&site.older(), later())], noon())).unwrap();
    for_seeds(|rng| {
        let mut session = any_session(rng);
        site.write(&session);
        assert!(run(site.older().is_filled()).unwrap());
        let (read, version) = run(site.older().get_versioned()).unwrap().unwrap();

        let (cause, restrict) = restrictions[rng.usize(..restrictions.len())];
        restrict(&mut session);
        site.write(&session);
        let mut refusals = vec![
            run(site.older().is_filled()).err(),
            run(site.older().get()).err(),
            run(index.members()).err(),
            site.update_as_older(|session| session.uses += 1).err(),
            run(site.older().update_from(read, version, |_| Ok(later()))).err(),
        ];
        assert_eq!(site.read(), session);
        refusals.push(run(site.older().take()).err());
        for refusal in refusals {
            assert!(refusal.unwrap().detail.contains(cause));
        }
        site.settle_sometimes(rng);
    });
}

#[test]
fn what_an_older_node_wrote_in_any_format_is_read_and_then_rewritten_by_name() {
    let site = Site::new();
    for_seeds(|rng| {
        let person = awkward_text(rng);
        let sign_in = older::SignIn { person: person.clone(), ..Default::default() };
        let written = older::Session { sign_in, ..Default::default() };
        match rng.u8(..3) {
            0 => site.write_encoded(SealFormat::Json, &serde_json::to_vec(&written).unwrap()),
            1 => site.write_encoded(SealFormat::Positional, &rmp_serde::to_vec(&written).unwrap()),
            _ => site.write_encoded(SealFormat::Named, &encode(&written, None).unwrap()),
        }
        let restrict = |session: &mut newer::Session| {
            session.bound_key = Some("key".into());
            Ok(later())
        };
        run(site.newer().update(restrict)).unwrap();
        let sign_in = newer::SignIn { person, ..Default::default() };
        assert_eq!(
            site.read(),
            newer::Session { sign_in, bound_key: Some("key".into()), ..Default::default() }
        );
        assert_eq!(run(site.newer().run(Operation::Get)).unwrap().unwrap()[0], 3);
    });
}

#[test]
fn a_record_of_this_release_is_read_without_a_tree() {
    for_seeds(|rng| {
        let stored = encode(&any_session(rng), None).unwrap();
        assert!(decode::<newer::Session>(FORMAT, &stored).unwrap().1.is_none());
        assert!(decode::<older::Session>(FORMAT, &stored).unwrap().1.is_some());
    });
}

#[test]
fn a_field_that_was_stored_under_an_alias_is_not_written_twice() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    struct Renamed {
        #[serde(alias = "before")]
        after: u8,
    }
    let stored = encode(&BTreeMap::from([("before".to_owned(), 1)]), None).unwrap();
    let (_, unknown) = decode::<Renamed>(FORMAT, &stored).unwrap();
    let updated = encode(&Renamed { after: 2 }, unknown.as_deref()).unwrap();
    assert_eq!(decode::<Renamed>(FORMAT, &updated).unwrap().0, Renamed { after: 2 });
}
