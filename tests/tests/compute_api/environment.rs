//! What a command finds in its environment.

use std::collections::BTreeMap;
use std::path::Path;

use outrigger_tests::{command, run};
use serde_json::{Value, json};

use crate::pod::{Pod, SQLITE, ok, text};

fn environment(pod: &Pod, mut request: Value) -> BTreeMap<String, String> {
    request["command"] = "env".into();
    let reply = ok(pod.call("run_command", request));
    let variables = text(&reply, "stdout").lines().filter_map(|line| line.split_once('='));
    variables.map(|(name, value)| (name.into(), value.into())).collect()
}

#[test]
fn only_allowed_prefixed_and_trusted_variables_pass() {
    let pod = Pod::start(&[("DATABASE_URL", "secret"), ("SANDBOX_OWN", "secret"), ("LANG", "C")]);
    let env = json!({ "TERM": "dumb", "SANDBOX_N": 5, "KEY": true, "OTHER": "secret" });
    let found = environment(&pod, json!({ "env": env, "trusted_env_keys": ["KEY"] }));
    let values = ["LANG", "TERM", "SANDBOX_N", "KEY"].map(|name| &found[name]);
    assert_eq!(values, ["C", "dumb", "5", "True"]);
    assert!(found.values().all(|value| value != "secret" && value != "test-token"), "{found:?}");

    let code = "import os; print(os.getenv('KEY'), os.getenv('OTHER'))";
    let trusting = json!({ "code": code, "env": env, "trusted_env_keys": ["KEY"] });
    assert_eq!(pod.tool("python_exec", trusting)["stdout"], "True None\n");
    assert_eq!(pod.tool("python_exec", json!({ "code": code }))["stdout"], "None None\n");
}

#[test]
fn the_allow_list_can_be_replaced() {
    let list = ("SANDBOX_COMPUTE_ALLOWED_ENV_KEYS", "PATH,\nREGION");
    let found = environment(&Pod::start(&[list, ("REGION", "north"), ("LANG", "C")]), json!({}));
    assert_eq!((&found["REGION"][..], found.get("LANG")), ("north", None));
}

#[test]
fn caches_stay_out_of_the_workspace() {
    let dir = tempfile::tempdir().unwrap();
    let (inside, cache) = (dir.path().join("workspace/pip"), dir.path().join("cache/workspace"));
    let settings = [
        ("HOME", "/tmp"),
        ("npm_config_cache", "/tmp/.npm"),
        ("PIP_CACHE_DIR", inside.to_str().unwrap()),
        ("UV_CACHE_DIR", "/opt/uv"),
    ];
    let pod = Pod::start_in(dir, &settings);
    let found = environment(&pod, json!({}));
    for (name, folder) in [
        ("HOME", cache.join("home")),
        ("npm_config_cache", cache.join("npm")),
        ("PIP_CACHE_DIR", cache.join("pip")),
        ("XDG_DATA_HOME", cache.join("xdg-data")),
        ("GOBII_SCRATCH_DIR", pod.path(".scratch")),
        ("GOBII_REPO_WORKDIR", pod.path(".scratch/repos")),
    ] {
        assert_eq!((Path::new(&found[name]), folder.is_dir()), (&*folder, true));
    }
    assert_eq!(found["UV_CACHE_DIR"], "/opt/uv");
    assert_eq!(Path::new(&found["UV_PROJECT_ENVIRONMENT"]), pod.path(".gobii/uv-project-env"));
    assert_eq!(Path::new(&found["GOBII_AGENT_SQLITE_PATH"]), pod.path(SQLITE));
}

#[test]
fn proxies_are_inherited_and_remembered_but_never_written_down() {
    let pod = Pod::start(&[("HTTP_PROXY", "http://pod"), ("no_proxy", "localhost")]);
    let proxy = "http://user:hunter2@localhost";
    ok(pod.call("deploy_or_resume", json!({ "proxy_env": { "HTTP_PROXY": proxy, "X": "y" } })));
    let asked = json!({ "env": { "HTTP_PROXY": "mine" }, "trusted_env_keys": ["HTTP_PROXY"] });
    let found = environment(&pod, asked);
    assert_eq!([&found["HTTP_PROXY"], &found["no_proxy"]], [proxy, "localhost"]);
    assert_eq!(found.get("X"), None);
    pod.write("file", "");
    pod.push(&Value::Null);
    let search = "grep -rl hunter2 . || true";
    assert_eq!(run(command("sh").args(["-c", search]).current_dir(pod.dir.path())), "");
}
