//! Fuzzes the saved model, and what the predictors make of it.

use strum::IntoEnumIterator;

use super::format::{from_bytes, to_bytes};
use crate::coding::crc32;
use crate::config::{PredictorName, Site};
use crate::model::Model;
use crate::model::snapshot::Merge;
use crate::time::Timestamp;

/// The input is a model's file. Its checksum is put right, and the old one chooses the predictor.
pub fn saved_model(data: &[u8]) {
    let Some((contents, sum)) = data.split_last_chunk::<4>() else {
        return;
    };
    let Ok((snapshot, unknown)) = from_bytes(&[contents, &crc32(contents).to_le_bytes()].concat())
    else {
        return;
    };
    let (mut site, now) = (
        Site::default(),
        Timestamp::from_micros(1_800_000_000_000_000),
    );
    site.prefetch.predictor = PredictorName::iter()
        .cycle()
        .nth(sum[0].into())
        .unwrap_or(site.prefetch.predictor);
    let mut model = Model::new(&site.prefetch);
    model.merge(now, &snapshot, Merge::Larger);
    if let Some(job) = model.job(now) {
        model.apply(job.run());
    }
    for url in snapshot.urls.iter().take(8) {
        for (candidate, _) in model.predict(now, &url.target) {
            assert!(
                (0.0..=1.0).contains(&candidate.probability),
                "a probability of {}",
                candidate.probability
            );
        }
    }
    let saved = to_bytes(&model.contents(now), &site, &unknown);
    assert_eq!(
        from_bytes(&saved).err(),
        None,
        "a model that was read is saved in a form that cannot be"
    );
}
