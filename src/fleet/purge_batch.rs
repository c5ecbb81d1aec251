//! An entry of the log of purges.

use crate::cache::{Purge, PurgeList};
use crate::wire;

pub struct Batch {
    pub node: u64,
    /// Entries before this one were lost, so no older copy can be trusted.
    pub after_loss: bool,
    pub purges: Vec<Purge>,
}

impl Batch {
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(&(
            self.node,
            self.after_loss,
            PurgeList::from_iter(&self.purges),
        ))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let first_release = || {
            let (node, after_loss, plain): (_, _, Vec<_>) = wire::decode(bytes)?;
            Some((node, after_loss, PurgeList::without_bans(plain)))
        };
        let (node, after_loss, purges) = wire::decode(bytes).or_else(first_release)?;
        Some(Self {
            node,
            after_loss,
            purges: purges.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::cache::purge_list::WirePurge;
    use crate::cache::{Ban, Condition, Scope};

    #[test]
    fn a_ban_is_a_purge_of_everything_to_the_first_release_whose_entries_are_still_read() {
        let ban = Ban::new(vec![Condition::TagsMatch("^news".into())]).unwrap();
        let purges = vec![Purge {
            site: "site".into(),
            host: None,
            scope: Scope::Ban(Arc::new(ban)),
            soft: true,
        }];
        let bytes = Batch {
            node: 7,
            after_loss: false,
            purges: purges.clone(),
        }
        .encode();
        assert_eq!(Batch::decode(&bytes).unwrap().purges, purges);
        let old: (u64, bool, Vec<WirePurge>) = wire::decode(&bytes).unwrap();
        let read = Batch::decode(&wire::encode(&old)).unwrap();
        assert_eq!((read.node, &read.purges[0].scope), (7, &Scope::All));
    }
}
