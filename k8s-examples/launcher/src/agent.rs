//! From a user's id to names, and the labels that say whose an object is.

use std::str::FromStr;

use outrigger_service::text::hex;
use ring::digest::{SHA256, digest};

use crate::error::Error;

/// Every object has these labels, and no other object is touched. The second is the version of
/// all that this file describes.
pub const OURS: [(&str, &str); 2] =
    [("app.kubernetes.io/managed-by", "outrigger-launch"), ("outrigger/format", "1")];
pub const ID: &str = "outrigger/agent";
pub const TIER: &str = "outrigger/tier";
/// The user's id as it was given. On Kubernetes it is an annotation, since it can be any text.
pub const USER: &str = "outrigger/user";
/// A digest of what the workload was made from, to tell when it is out of date.
pub const SPEC: &str = "outrigger/spec";

/// The admission policy needs `agent-<id>` to be 45 characters at most.
const MAX_ID: usize = 39;
const DIGEST_BYTES: usize = 12;
/// No plain id holds it, so none can pose as another's digest.
const JOINT: &str = "--";

#[derive(Clone, Debug)]
pub struct Agent {
    pub user: String,
    pub id: String,
}

impl FromStr for Agent {
    type Err = &'static str;

    fn from_str(user: &str) -> Result<Self, Self::Err> {
        if user.is_empty() {
            return Err("the user's id is empty");
        }
        let plain = user.len() <= MAX_ID && is_dns_label(user) && !user.contains(JOINT);
        let id = if plain { user.to_owned() } else { [slug(user), fingerprint(user)].join(JOINT) };
        Ok(Self { user: user.to_owned(), id })
    }
}

impl Agent {
    pub fn name(&self) -> String {
        format!("agent-{}", self.id)
    }

    pub fn volume(&self) -> String {
        format!("agent-{}-data", self.id)
    }

    /// The labels of each of its objects.
    pub fn labels(&self) -> impl Iterator<Item = (&str, &str)> {
        OURS.into_iter().chain([(ID, self.id.as_str())])
    }

    /// Refuses an object that has one of our names but is not this user's.
    pub fn must_own<'a>(
        &self,
        what: String,
        mark: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<(), Error> {
        let mut marks = self.labels().chain([(USER, self.user.as_str())]);
        match marks.find(|(name, value)| mark(name) != Some(value)) {
            Some((mark, _)) => Err(Error::Foreign { what, mark: mark.to_owned() }),
            None => Ok(()),
        }
    }
}

/// `name=value` for each label that selects one agent's objects, or those of all.
pub fn selector(only: Option<&Agent>) -> Vec<String> {
    let labels = only.map_or_else(|| OURS.to_vec(), |agent| agent.labels().collect());
    labels.iter().map(|(name, value)| format!("{name}={value}")).collect()
}

pub fn is_dns_label(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text.trim_matches('-') == text
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

pub fn fingerprint(text: &str) -> String {
    hex(&digest(&SHA256, text.as_bytes()).as_ref()[..DIGEST_BYTES])
}

/// Enough of the id for a person to recognise it.
fn slug(user: &str) -> String {
    let words = user.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut slug = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    slug.truncate(MAX_ID - JOINT.len() - 2 * DIGEST_BYTES);
    if slug.is_empty() { "user".to_owned() } else { slug.trim_end_matches('-').to_owned() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn agent(user: &str) -> Agent {
        user.parse().unwrap()
    }

    /// A change here would part users from their volumes.
    #[test]
    fn names_never_change() {
        assert_eq!(agent("user-abc123").volume(), "agent-user-abc123-data");
        assert_eq!(
            agent("Ann@example.com").name(),
            "agent-ann-example-c--e3535a54578d4c128096dade"
        );
    }

    proptest! {
        #[test]
        fn any_id_gives_a_valid_name(user in "(?s).{1,80}|[a-z0-9-]{1,60}") {
            let agent = agent(&user);
            prop_assert!(is_dns_label(&agent.id) && agent.name().len() <= 45, "{agent:?}");
        }

        #[test]
        fn similar_ids_get_other_names(one in "[aA_. -]{1,4}", other in "[aA_. -]{1,4}") {
            prop_assert_eq!(one == other, agent(&one).id == agent(&other).id);
        }

        #[test]
        fn nobody_can_take_the_name_of_another(user in "[A-Z].{0,50}") {
            let taken = agent(&user).id;
            prop_assert_ne!(agent(&taken).id, taken);
        }
    }
}
