//! Indexes and scans agree with a model while files of many splits are added, appended to, rewritten and deleted.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use xdb_column::scan::{KeyRange, KeySet, Predicate, float_key};
use xdb_ir::Type;

use super::columns;
use super::scan::{equals, ids};
use crate::{Build, Definition, FileError, Files, IndexKey, Interrupt, Notices, Options, Packs, Scan, Snapshot};

#[derive(Clone, Default)]
struct Stored(Vec<Bytes>);

struct World {
    files: Files,
    table: Definition,
    snapshot: Snapshot,
    packs: Stored,
}

impl Packs for Stored {
    fn read(&self, pack: usize) -> Result<Bytes, FileError> {
        Ok(self.0[pack].clone())
    }
}

/// Every column follows from the id.
fn key(id: i64) -> Option<i64> {
    (id % 11 != 0).then_some(id * 7919 % 300)
}

fn tag(id: i64) -> String {
    format!("tag,\n{}", id * 31 % 200)
}

fn x(id: i64) -> f64 {
    (id * 37 % 400 - 200) as f64 / 4.0
}

fn text(path: &std::path::Path, rows: &[i64]) -> String {
    let is_json = path.extension().is_some_and(|extension| extension == "jsonl");
    let line = |&id: &i64| match (key(id).map(|key| key.to_string()), is_json) {
        (key, true) => {
            format!("\n{{\"id\":{id},\"k\":{},\"tag\":{:?},\"x\":{}}}", key.unwrap_or("null".into()), tag(id), x(id))
        }
        (key, false) => format!("\r\n{id},{},\"{}\",{}", key.unwrap_or_default(), tag(id), x(id)),
    };
    format!("{}{}", if is_json { "" } else { "id,k,tag,x" }, rows.iter().map(line).join(""))
}

fn index(columns: &[usize]) -> IndexKey {
    IndexKey { name: format!("{columns:?}"), columns: columns.into(), is_spatial: columns.len() == 2 }
}

impl World {
    fn over(location: &std::path::Path, options: Options) -> World {
        let columns = columns(&[("id", Type::BigInt), ("k", Type::Int), ("tag", Type::Text), ("x", Type::Double)]);
        let table = Definition::external("t".to_owned(), location.display().to_string(), columns, options);
        World { files: Files::default(), table, snapshot: Snapshot::default(), packs: Stored::default() }
    }

    /// Refreshes, unless storing the pack after `allowed` others fails. Gives the number of rows that were read.
    fn advance(&mut self, indexes: Option<Vec<IndexKey>>, allowed: usize) -> Result<u64, FileError> {
        let (mut packs, notices) = (self.packs.0.clone(), Notices::default());
        let most = packs.len().saturating_add(allowed);
        let mut store = |bytes: Vec<u8>| {
            packs.push(bytes.into());
            if packs.len() > most { Err(FileError::Cancelled) } else { Ok(packs.len() - 1) }
        };
        let build =
            Build { table: &self.table, notices: &notices, interrupt: &Interrupt::default(), store: &mut store };
        let made = match indexes {
            Some(indexes) => self.files.reindex(&self.snapshot, indexes, build),
            None => self.files.refresh(&self.snapshot, build),
        }?;
        self.snapshot = Snapshot::decode(&made.snapshot.encode())?;
        self.packs = Stored(made.packs.iter().map(|&pack| packs[pack].clone()).collect());
        Ok(made.rows)
    }

    fn scan(&self) -> Result<Scan, FileError> {
        self.files.scan(
            self.table.clone(),
            Some((Arc::new(self.snapshot.clone()), Arc::new(self.packs.clone()))),
            Arc::default(),
            Interrupt::default(),
        )
    }

    fn check(&self, visible: &[i64], rng: &mut fastrand::Rng) {
        let scan = self.scan().unwrap();
        let passing = |passes: &dyn Fn(i64) -> bool| visible.iter().copied().filter(|&id| passes(id)).collect_vec();
        let found = |predicate| ids(&scan, vec![predicate], Vec::new()).unwrap();
        assert_eq!(ids(&scan, Vec::new(), Vec::new()).unwrap(), visible);
        let (low, wanted, mut keys) = (rng.i64(0..300), tag(rng.i64(0..200)), KeySet::new(0, 299));
        let (high, chosen, left) = (low + rng.i64(0..40), [low, low / 2, 299], x(rng.i64(0..400)));
        chosen.iter().for_each(|&key| keys.insert(key));
        let in_range = |id| key(id).is_some_and(|key| (low..=high).contains(&key));
        assert_eq!(found(Predicate::Range { column: 1, low, high }), passing(&in_range));
        assert_eq!(
            found(Predicate::Keys { column: 1, keys: Arc::new(keys) }),
            passing(&|id| key(id).is_some_and(|key| chosen.contains(&key)))
        );
        assert_eq!(found(equals(2, &wanted)), passing(&|id| tag(id) == wanted));
        let (strip, in_strip) = (KeyRange { column: 3, low: float_key(left), high: float_key(left + 2.0) }, |id| {
            (left..=left + 2.0).contains(&x(id))
        });
        let kept = |predicates| {
            ids(&scan, predicates, vec![strip]).unwrap().into_iter().filter(|&id| in_strip(id)).collect_vec()
        };
        assert_eq!(kept(Vec::new()), passing(&in_strip));
        assert_eq!(kept(vec![Predicate::Range { column: 1, low, high }]), passing(&|id| in_strip(id) && in_range(id)));
    }
}

#[test]
fn a_snapshot_shows_its_rows_that_still_exist() {
    for seed in 0..4 {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let mut world = World::over(folder.path(), Options::default());
        let indexes = [index(&[1]), index(&[2]), index(&[3, 1])];
        world.advance(Some(indexes[..1].into()), usize::MAX).unwrap();
        let (mut now, mut indexed, mut next) = (BTreeMap::<PathBuf, Vec<i64>>::new(), BTreeMap::new(), 0);
        for _ in 0..60 {
            let path = folder.path().join(rng.choice(["a.csv", "b.csv", "c.jsonl", "d.csv"]).unwrap());
            let fresh = next..next + rng.i64(1..150);
            next = fresh.end;
            match rng.u8(..8) {
                0 => drop(now.remove(&path).map(|_| fs::remove_file(&path).unwrap())),
                1 => drop(now.insert(path.clone(), fresh.collect())),
                2..=4 => now.entry(path.clone()).or_default().extend(fresh),
                _ => {
                    // Each attempt fails a step later, and leaves the snapshot as it was.
                    (0..).find(|&allowed| world.advance(None, allowed).is_ok()).unwrap();
                    assert_eq!(world.advance(None, 0).unwrap(), 0);
                    world.advance(Some(rng.choose_multiple(indexes.clone(), 2)), usize::MAX).unwrap();
                    indexed = now.clone();
                }
            }
            now.get(&path).iter().for_each(|rows| fs::write(&path, text(&path, rows)).unwrap());
            let surviving = indexed.iter().filter(|(path, _)| now.contains_key(*path)).collect_vec();
            if surviving.iter().all(|(path, rows)| now[*path].starts_with(rows)) {
                world.check(&surviving.iter().flat_map(|(_, rows)| rows.iter().copied()).collect_vec(), &mut rng);
            } else {
                assert!(world.scan().err().unwrap().to_string().ends_with("run REFRESH EXTERNAL TABLE t"));
            }
        }
    }
}

#[test]
fn a_change_in_the_middle_of_a_file_that_grew_is_never_read_through_the_index() {
    for append_only in ["false", "true"] {
        let folder = tempfile::tempdir().unwrap();
        let (path, options) = (folder.path().join("a.csv"), super::options(&[("append_only", append_only)]).unwrap());
        let mut world = World::over(&path, options);
        let rows = |count| text(&path, &(0..count).collect_vec()) + "\n";
        let all = |world: &World| ids(&world.scan().map_err(|error| error.to_string())?, Vec::new(), Vec::new());
        fs::write(&path, rows(500)).unwrap();
        world.advance(Some(vec![index(&[1])]), usize::MAX).unwrap();
        fs::write(&path, rows(500) + "500,1,a,0\n").unwrap();
        assert_eq!((world.advance(None, usize::MAX).unwrap(), all(&world).unwrap()), (1, (0..501).collect_vec()));

        fs::write(&path, rows(500).replace("\n250,", "\n999,") + "500,1,a,0\n501,1,a,0\n").unwrap();
        let edited = Predicate::Range { column: 1, low: key(250).unwrap(), high: key(250).unwrap() };
        world.advance(None, usize::MAX).unwrap();
        let found = ids(&world.scan().unwrap(), vec![edited], Vec::new());
        if append_only == "true" {
            assert!(found.unwrap_err().contains("changed in place") && all(&world).is_err());
        } else {
            assert!(found.unwrap().contains(&999));
        }

        // A rewrite that moves the old records is always noticed in time.
        fs::write(&path, text(&path, &(1..600).collect_vec())).unwrap();
        assert!(all(&world).unwrap_err().ends_with("run REFRESH EXTERNAL TABLE t"));
        assert_eq!((world.advance(None, usize::MAX).unwrap(), all(&world).unwrap()), (599, (1..600).collect_vec()));
    }
}
