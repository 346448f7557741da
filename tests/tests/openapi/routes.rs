//! Finds the routes in the servers' sources.

use std::fs;

use outrigger_tests::{command, repo_root, run};

use crate::faults;

/// Routes that are put together from a list: the file, the text around the list, and the template.
const LISTED: [(&str, &str, &str, &str); 3] = [
    ("shared/service/src/http/admin.rs", "match path", "_ =>", "NAME"),
    ("sandbox-supervisor/src/agent_sandbox.rs", "let by_path", "];", "/NAME/{*path}"),
    ("sandbox-supervisor/src/compute.rs", "const SYNC", "\n];", "/sandbox/compute/NAME"),
];

fn routes_in(file: &str) -> Vec<String> {
    let text = fs::read_to_string(repo_root().join(file)).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let list = LISTED.iter().find(|list| list.0 == file);
    let mut routes = Vec::new();
    for call in [".route(", ".route_service(", ".nest(", ".nest_service("] {
        for arguments in code.split(call).skip(1).map(str::trim_start) {
            routes.extend(arguments.strip_prefix('"').and_then(|rest| rest.split('"').next()));
            let is_built = arguments.starts_with("&format!");
            assert!(!is_built || list.is_some(), "{file} builds a route; add it to LISTED");
        }
    }
    let mut routes: Vec<_> = routes.into_iter().map(str::to_owned).collect();
    if let Some((_, start, end, template)) = list {
        let list = code.split_once(start).unwrap().1.split_once(end).unwrap().0;
        let names = list.split('"').skip(1).step_by(2);
        let names = names.filter(|name| *template != "NAME" || name.starts_with('/'));
        let listed: Vec<_> = names.map(|name| template.replace("NAME", name)).collect();
        assert!(!listed.is_empty(), "{file} has no list of routes");
        routes.extend(listed);
    }
    routes
}

#[test]
fn every_route_in_the_sources_is_documented() {
    let files = run(command("git").current_dir(repo_root()).args(["ls-files", "*.rs", ":!tests"]));
    let routes: Vec<_> = files.lines().flat_map(routes_in).collect();
    for known in ["/sync", "/readyz", "/list/{*path}", "/sandbox/compute/terminate"] {
        assert!(routes.iter().any(|route| route == known), "{known} is not in {routes:?}");
    }
    let mut arguments = vec!["routes", "/exec/{id}/made-up"];
    arguments.extend(routes.iter().map(String::as_str));
    assert_eq!(faults(&arguments), "/exec/{id}/made-up is not documented\n");
}
