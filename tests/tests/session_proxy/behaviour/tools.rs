//! Real work.

use outrigger_tests::{command, run};
use serde_json::json;

use super::{Case, cases};

cases![a_clone_and_a_compile_stream_through];

fn a_clone_and_a_compile_stream_through(case: &Case) {
    let origin = case.dir.join("origin");
    std::fs::create_dir(&origin).unwrap();
    let source = "#include <stdio.h>\nint main(void) { int unused; puts(\"built\"); }\n";
    std::fs::write(origin.join("main.c"), source).unwrap();
    let identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"];
    for step in ["init -q", "add main.c", "commit -qm first"] {
        run(command("git").current_dir(&origin).args(identity).args(step.split(' ')));
    }

    let clone = case.proxy.sh("git clone --progress \"file://$PWD/origin\" copy 2>&1");
    assert!(clone.contains("Receiving objects: 100%"), "{clone}");
    let events =
        case.proxy.events(json!({ "command": "cc -Wall main.c && ./a.out", "cwd": "copy" }));
    let events: Vec<_> = events.collect();
    let stream = |name| events.iter().filter_map(|event| event[name].as_str()).collect::<String>();
    assert!(stream("stderr").contains("unused variable"), "{events:?}");
    assert_eq!(stream("stdout"), "built\n");
}
