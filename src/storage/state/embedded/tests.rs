//! The embedded back end against a plain map, across settling, crashes and damage.

use std::fs;

use chrono::TimeDelta;
use tempfile::TempDir;

use super::*;
use crate::testing::{for_seeds, noon};

struct Site {
    store: Embedded,
    folder: TempDir,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { store: Embedded::new(folder.path().join("state.db")), folder }
    }

    /// As after kill -9: nothing settles on the way out.
    fn restart(&mut self) {
        self.store = Embedded::new(self.store.path.clone());
    }

    fn run(&self, key: u8, operation: Operation) -> Result<Answer> {
        Ok(self.store.run(vec![Command { key: [key; 20], operation }], noon())?.remove(0))
    }

    fn add(&self, key: u8) {
        assert!(self.run(key, Operation::Add(vec![key; 9], later())).unwrap().is_some());
    }

    fn held(&self) -> Vec<u8> {
        (0..10).filter(|&key| self.run(key, Operation::Get).unwrap().is_some()).collect()
    }

    fn log(&self, number: u8) -> PathBuf {
        self.folder.path().join(format!("state.db-log-{number}"))
    }

    /// Stops short of the table, as a crash or a full disk would.
    fn begin_settling(&self) {
        locked(&self.store.opened().unwrap().state).begin_settling(&self.store.path).unwrap();
    }
}

fn later() -> Time {
    noon() + TimeDelta::hours(1)
}

#[test]
fn any_history_reads_as_a_plain_map_would() {
    let mut site = Site::new();
    let mut expected = HashMap::<u8, Vec<u8>>::new();
    let mut fresh = 10..=u8::MAX;
    for_seeds(|rng| {
        for _ in 0..20 {
            // Key 0 is a list, 1 a counter, and the others hold values.
            let key = rng.u8(2..*fresh.start()).max(rng.u8(2..*fresh.start()));
            let value = vec![rng.u8(..3)];
            let (key, operation, answer) = match rng.u8(..7) {
                0 => {
                    let taken = expected.remove(&key);
                    (key, Operation::Take, taken)
                }
                1 => {
                    let is_free = !expected.contains_key(&key);
                    expected.entry(key).or_insert(value.clone());
                    (key, Operation::Add(value, later()), is_free.then(Vec::new))
                }
                2 => {
                    let is_swapped = expected.get(&key) == Some(&value);
                    if is_swapped {
                        expected.insert(key, vec![1]);
                    }
                    (key, Operation::Swap(value, vec![1], later()), is_swapped.then(Vec::new))
                }
                3 if rng.u8(..4) == 0 && fresh.len() > 1 => {
                    let key = fresh.next().unwrap();
                    expected.insert(key, value.clone());
                    (key, Operation::Put(value, later()), Some(Vec::new()))
                }
                3 => {
                    let taken = expected.remove(&0);
                    (0, Operation::Take, taken)
                }
                4 => {
                    let item = [rng.u8(..9); 20];
                    let list = expected.entry(0).or_default();
                    if !list.contains(&item[0]) {
                        list.extend(item);
                    }
                    (0, Operation::Append(item, later()), Some(Vec::new()))
                }
                5 => {
                    let total = expected.get(&1).map_or(0, |total| number(total).unwrap()) + 1;
                    expected.insert(1, total.to_string().into());
                    (1, Operation::Count(1, later()), Some(total.to_string().into()))
                }
                _ => {
                    let key = fresh.start() - 1;
                    let taken = expected.remove(&key);
                    (key, Operation::Take, taken)
                }
            };
            assert_eq!(site.run(key, operation).unwrap(), answer);
        }
        match rng.u8(..4) {
            0 => site.store.settle().unwrap(),
            1 => site.begin_settling(),
            2 => site.restart(),
            _ => {}
        }
        for key in 0..*fresh.start() {
            assert_eq!(site.run(key, Operation::Get).unwrap().as_ref(), expected.get(&key), "{key}");
        }
    });
}

#[test]
fn a_log_that_is_cut_or_damaged_anywhere_keeps_the_whole_writes_before_that() {
    let mut site = Site::new();
    (0..3).for_each(|key| site.add(key));
    let whole = fs::read(site.log(1)).unwrap();
    for position in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[position] ^= 1;
        for bytes in [&whole[..position], &damaged, &[&whole[..position], &[0; 99]].concat()] {
            site.restart();
            fs::write(site.log(1), bytes).unwrap();
            site.add(9);
            site.restart();
            let same = bytes.iter().zip(&whole).take_while(|(a, b)| a == b).count();
            let kept: Vec<_> = (0..(same / (whole.len() / 3)) as u8).chain([9]).collect();
            assert_eq!(site.held(), kept, "{position}");
        }
    }
}

#[test]
fn a_log_that_has_settled_is_not_replayed_even_in_part() {
    let mut site = Site::new();
    site.add(1);
    let before_the_removal = fs::read(site.log(1)).unwrap();
    site.run(1, Operation::Take).unwrap();
    site.add(2);
    site.store.settle().unwrap();
    assert!(!site.log(1).exists());
    fs::write(site.log(1), before_the_removal).unwrap();
    site.restart();
    assert_eq!(site.held(), [2]);
    assert!(!site.log(1).exists());
}

#[test]
fn while_the_table_takes_no_writes_nothing_is_lost_and_memory_is_bounded() {
    let mut site = Site::new();
    site.add(1);
    let sql =
        |sql| rusqlite::Connection::open(site.folder.path().join("state.db")).unwrap().execute_batch(sql);
    sql("CREATE TRIGGER full BEFORE UPDATE ON settled_log BEGIN SELECT raise(ABORT, 'full'); END").unwrap();
    assert!(site.store.settle().is_err());
    site.run(1, Operation::Take).unwrap();
    assert!(site.store.settle().is_err());
    site.run(2, Operation::Put(vec![0; 1 << 20], later())).unwrap();
    assert!(
        site.run(3, Operation::Put(Vec::new(), later())).unwrap_err().detail.contains("too many changes")
    );
    assert_eq!(site.held(), [2]);

    sql("DROP TRIGGER full").unwrap();
    site.restart();
    (0..2).for_each(|_| site.store.settle().unwrap());
    site.add(4);
    site.restart();
    assert_eq!(site.held(), [2, 4]);
}

#[test]
fn no_write_outlives_an_earlier_one_that_a_power_loss_took() {
    for (frames_left, held) in [(2, vec![1, 2, 3]), (1, vec![1]), (0, vec![])] {
        let mut site = Site::new();
        (1..3).for_each(|key| site.add(key));
        site.begin_settling();
        site.add(3);
        site.restart();
        let whole = fs::read(site.log(1)).unwrap();
        fs::write(site.log(1), &whole[..whole.len() / 2 * frames_left]).unwrap();
        assert_eq!(site.held(), held);
    }
}

#[test]
fn the_log_of_another_database_is_not_replayed() {
    let old = Site::new();
    let new = Site::new();
    old.add(1);
    fs::copy(old.log(1), new.log(1)).unwrap();
    assert_eq!(new.held(), [0; 0]);
}
