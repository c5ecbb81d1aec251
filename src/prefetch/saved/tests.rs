use std::fs;
use std::time::Duration;

use super::file::{ModelFile, file_name};
use super::format::{Unknown, Unreadable, from_bytes, to_bytes};
use crate::coding::crc32;
use crate::config::{PredictorName, Prefetch, Site};
use crate::model::Model;
use crate::model::snapshot::{Merge, Row, SavedDocument, SavedUrl, Snapshot};
use crate::model::tests::{at, get, links, model, walk};

/// Every later version has to read this file as it is.
const VERSION_1: &[u8] = include_bytes!("../../../tests/fixtures/version-1.model");

fn saved(model: &mut Model, seconds: u64) -> Snapshot {
    let snapshot = model.snapshot(at(seconds));
    let bytes = to_bytes(&snapshot, &Site::default(), &Unknown::new());
    from_bytes(&bytes).unwrap().0
}

fn loaded(predictor: PredictorName, snapshot: &Snapshot, seconds: u64) -> Model {
    let mut model = model(predictor);
    model.merge(at(seconds), snapshot, Merge::Larger);
    model
}

fn targets(snapshot: &Snapshot) -> Vec<&str> {
    let mut targets: Vec<_> = snapshot.urls.iter().map(|u| u.target.as_str()).collect();
    targets.sort_unstable();
    targets
}

fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.truncate(bytes.len().saturating_sub(4));
    bytes.extend(crc32(&bytes).to_le_bytes());
    bytes
}

#[test]
fn a_version_1_file_holds_what_it_always_held() {
    let (snapshot, unknown) = from_bytes(VERSION_1).unwrap();
    let flags = |u: &SavedUrl| [u.three_visitors, u.linked, u.forbidden];
    let urls: Vec<_> = (snapshot.urls.iter())
        .map(|u| (u.target.as_str(), flags(u), u.requests))
        .collect();
    let expected = [
        ("/", [true, false, false], 8.0),
        ("/a", [false, true, false], 2.5),
        ("/b", [true, false, true], 3.0),
        ("/s.css?v=1", [false; 3], 0.0),
        ("/i.png", [false; 3], 0.0),
    ];
    assert_eq!(urls, expected);
    let document = SavedDocument {
        url: 0,
        links: vec![1, 2],
        forbidden: vec![2],
        assets: vec![3],
        optional_assets: vec![4],
    };
    assert_eq!(snapshot.documents, [document]);
    let row = |context: &[u32], seen, followers: &[(u32, f32)]| Row {
        context: context.into(),
        seen,
        followers: followers.into(),
    };
    let pages = vec![
        row(&[0], 8.0, &[(1, 2.5), (2, 3.0)]),
        row(&[0, 1], 2.0, &[(2, 1.0)]),
    ];
    let tables = [
        ("pages".into(), pages),
        ("assets".into(), vec![row(&[0], 8.0, &[(3, 4.0)])]),
        ("requests".into(), vec![row(&[0], 8.0, &[(3, 4.0)])]),
    ];
    assert_eq!(snapshot.tables, tables);
    assert_eq!(unknown, [("later".into(), b"kept".into())]);
    assert_eq!(to_bytes(&snapshot, &Site::default(), &unknown), VERSION_1);
}

#[test]
fn every_cut_and_every_changed_byte_is_noticed() {
    for at in 0..VERSION_1.len() {
        let mut changed = VERSION_1.to_vec();
        changed[at] ^= 2;
        assert!(from_bytes(&changed).is_err() && from_bytes(&VERSION_1[..at]).is_err());
    }
    assert_eq!(from_bytes(b"FORESAIL\x02\0\0\0"), Err(Unreadable::Newer(2)));
}

#[test]
fn nonsense_with_a_good_checksum_is_refused_or_harmless() {
    let (mut dice, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let mut bytes = VERSION_1.to_vec();
        for _ in 0..dice.usize(1..4) {
            let any = dice.u8(..);
            bytes[dice.usize(12..VERSION_1.len())] = dice.choice([0, 1, 0x7f, 0xff, any]).unwrap();
        }
        if let Ok((snapshot, _)) = from_bytes(&sealed(bytes)) {
            accepted += 1;
            let mut model = loaded(PredictorName::Dps, &snapshot, 0);
            for candidate in model.observe(&get(1, "/")) {
                assert!((0.0..=1.0).contains(&candidate.probability));
            }
            saved(&mut model, 0);
        }
    }
    assert!(accepted > 100, "{accepted}");
}

#[test]
fn only_urls_that_are_linked_or_have_three_visitors_and_are_not_denied_are_saved() {
    let mut model = model(PredictorName::Blend);
    let page = links(&["/linked", "/linked?t=1", "/logout"], &["/s.css?v=1"]);
    model.observe(&get(9, "/p").showing(page));
    walk(&mut model, 0..3, &["/p", "/cart", "/three?q"]);
    walk(&mut model, 3..5, &["/p", "/verify?token=T", "/two"]);
    let kept = ["/linked", "/p", "/s.css?v=1", "/three?q"];
    assert_eq!(targets(&saved(&mut model, 0)), kept);
}

#[test]
fn what_an_unsaved_page_forbade_stays_forbidden() {
    let mut model = model(PredictorName::Blend);
    let mut page = links(&["/vote"], &[]);
    page.anchors[0].forbidden = true;
    model.observe(&get(0, "/once").showing(page));
    let model = loaded(PredictorName::Blend, &saved(&mut model, 0), 0);
    let vote = model.find(&"/vote".into()).unwrap();
    assert!(model.url(vote).unwrap().is_forbidden());
}

#[test]
fn every_predictor_that_learns_from_others_predicts_from_a_model_thirty_years_old() {
    use PredictorName::*;
    let mut trained = Model::for_training(&Prefetch::default());
    walk(&mut trained, 0..5, &["/a", "/b"]);
    let (snapshot, later) = (saved(&mut trained, 0), 30 * 365 * 24 * 3600);
    for name in [
        Blend,
        Dps,
        Ppm,
        Rules,
        Markov,
        LookBack,
        Pattern,
        Subset,
        MostCommonFollower,
    ] {
        let mut model = loaded(name, &snapshot, later);
        let candidates = model.observe(&get(9, "/a").when(later));
        let next = model.url(candidates[0].url).unwrap();
        assert_eq!(next.target.as_str(), "/b");
        assert_eq!(next.requests.at(at(later)), 5.0);
        assert!(candidates[0].probability > 0.5, "{name}");
    }
}

#[test]
fn merging_sums_or_takes_the_larger_and_keeps_other_predictors_tables() {
    let mut trained = model(PredictorName::Ppm);
    walk(&mut trained, 0..4, &["/a", "/b"]);
    let snapshot = saved(&mut trained, 0);
    for (how, count) in [(Merge::Larger, 4.0), (Merge::Sum, 8.0)] {
        let mut model = loaded(PredictorName::Dps, &snapshot, 0);
        model.merge(at(0), &snapshot, how);
        let (name, rows) = saved(&mut model, 0).tables.pop().unwrap();
        assert_eq!(name, "requests");
        assert_eq!((rows[0].seen, rows[0].followers[0].1), (count, count));
    }
}

#[test]
fn a_later_versions_sections_outlast_a_save() {
    let (directory, site) = (tempfile::tempdir().unwrap(), Site::default());
    let path = directory.path().join(file_name(&site));
    fs::write(&path, VERSION_1).unwrap();
    let mut file = ModelFile::new(directory.path(), &site);
    let lock = file.lock(Duration::ZERO).unwrap();
    assert!(file.lock(Duration::ZERO).is_err());
    assert!(file.read_if_changed(Some(&lock)).unwrap().is_some());
    let (site, unknown) = file.context();
    file.replace(&to_bytes(&Snapshot::default(), &site, &unknown), &lock)
        .unwrap();
    assert_eq!(file.read_if_changed(None).unwrap(), None);
    let (_, unknown) = from_bytes(&fs::read(path).unwrap()).unwrap();
    assert_eq!(unknown, [("later".into(), b"kept".into())]);
}

#[test]
fn file_names_are_plain_distinct_and_fixed() {
    let name = |name: &str| {
        file_name(&Site {
            name: name.into(),
            ..Site::default()
        })
    };
    assert!(name("../é/*").starts_with("______-"));
    assert_ne!(name("a/b"), name("a.b"));
    assert_ne!(name("Docs").to_lowercase(), name("docs"));
    assert!(name(&"x".repeat(255)).len() < 80);
    assert_eq!(name("docs"), "docs-0316ea7c31ec9c37.model");
}

#[test]
fn demand_and_the_weights_of_the_kinds_of_link_outlast_a_save() {
    let mut trained = model(PredictorName::Blend);
    trained.serve_warming();
    let page = |number: u64| {
        let targets = ["next", "other"].map(|name| format!("/{name}/{number}"));
        let mut found = links(&targets.each_ref().map(String::as_str), &[]);
        (found.anchors[0].text, found.anchors[1].text) = (1, 2);
        get(number, &format!("/{number}")).showing(found)
    };
    for number in 0..50 {
        trained.observe(&page(number));
        trained.observe(&get(number, &format!("/next/{number}")).after(&format!("/{number}")));
    }
    let mut model = loaded(PredictorName::Blend, &saved(&mut trained, 0), 0);
    let rate = |model: &Model| {
        let id = model.find(&"/next/7".into()).unwrap();
        model.url(id).unwrap().demand.rate(at(0))
    };
    assert!(rate(&model) > 0.0 && rate(&model) == rate(&trained));

    let [next, other] = ["/next/99", "/other/99"].map(|target| {
        let candidates = model.observe(&page(99));
        let id = model.find(&target.into());
        let found = candidates.iter().find(|c| Some(c.url) == id);
        found.map_or(0.0, |found| found.probability)
    });
    assert!(next > 3.0 * other, "{next} and {other}");
}
