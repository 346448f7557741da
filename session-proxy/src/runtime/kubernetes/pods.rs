//! Which pod is the workspace. Only the few fields that decide it are read.

use serde::Deserialize;

use crate::runtime::Target;

#[derive(Deserialize)]
pub(super) struct PodList {
    pub metadata: Metadata,
    pub items: Vec<Pod>,
}

#[derive(Deserialize)]
pub(super) struct Pod {
    metadata: Metadata,
    #[serde(default)]
    status: Status,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Metadata {
    pub resource_version: String,
    name: String,
    uid: String,
    creation_timestamp: Option<String>,
    deletion_timestamp: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    phase: Option<String>,
    conditions: Vec<Condition>,
    container_statuses: Vec<ContainerStatus>,
}

#[derive(Deserialize)]
struct Condition {
    r#type: String,
    status: String,
}

#[derive(Deserialize)]
struct ContainerStatus {
    name: String,
    #[serde(rename = "containerID", default)]
    id: String,
}

/// The newest pod that is ready and not terminating, or why there is none.
pub(super) fn choose(pods: &[Pod], container: &str) -> Result<Target, String> {
    let rank = |pod: &&Pod| {
        let Metadata { creation_timestamp, name, .. } = &pod.metadata;
        (pod.obstacle().is_none(), creation_timestamp.clone(), name.clone())
    };
    let pod = pods.iter().max_by_key(rank).ok_or("there is no such pod")?;
    let Metadata { name, uid, .. } = &pod.metadata;
    if let Some(obstacle) = pod.obstacle() {
        return Err(format!("{name} is {obstacle}"));
    }
    let status = pod.status.container_statuses.iter().find(|status| status.name == container);
    let id = status.map_or("", |status| &status.id);
    Ok(Target { name: name.clone(), instance: format!("{uid}/{id}") })
}

impl Pod {
    fn obstacle(&self) -> Option<String> {
        let ready =
            |condition: &Condition| condition.r#type == "Ready" && condition.status == "True";
        if self.metadata.deletion_timestamp.is_some() {
            Some("terminating".into())
        } else if self.status.conditions.iter().any(ready) {
            None
        } else {
            Some(format!("{} and not ready", self.status.phase.as_deref().unwrap_or("Pending")))
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pod(name: &str, year: u32, ready: &str, terminating: bool) -> Pod {
        let time = format!("{year}-01-01T00:00:00Z");
        let deleted = terminating.then_some(&time);
        let pod = json!({
            "metadata": { "name": name, "creationTimestamp": time, "deletionTimestamp": deleted },
            "status": { "phase": "Running", "conditions": [{ "type": "Ready", "status": ready }] },
        });
        serde_json::from_value(pod).unwrap()
    }

    #[test]
    fn the_newest_usable_pod_wins() {
        let pods = [
            pod("old", 2020, "True", false),
            pod("new", 2021, "True", false),
            pod("starting", 2022, "False", false),
            pod("leaving", 2023, "True", true),
        ];
        assert_eq!(choose(&pods, "c").unwrap().name, "new");
        assert_eq!(choose(&pods[2..3], "c").unwrap_err(), "starting is Running and not ready");
        assert_eq!(choose(&pods[2..], "c").unwrap_err(), "leaving is terminating");
        assert_eq!(choose(&[], "c").unwrap_err(), "there is no such pod");
    }
}
