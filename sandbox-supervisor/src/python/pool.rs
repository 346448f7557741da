//! The warm interpreters that wait for a call. Each serves one call at a time.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use outrigger_process::Captured;
use outrigger_service::lock;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Program;
use super::interpreter::{Driver, Interpreter};
use crate::tools::{Call, ToolError};

const DRIVER: Driver =
    Driver { name: "outrigger: warm interpreter", flags: &[], source: include_str!("warm.py") };
const MAX_WAITING: usize = 4;
/// With no call for this long, the interpreters' memory is given back.
const LIFE: Duration = Duration::from_secs(600);
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Replacing interpreters rests this many times as long as it works, so that it slows no burst.
const REST: u32 = 10;

pub struct Pool {
    program: Program,
    /// The newest is last.
    waiting: Mutex<Vec<Warm>>,
    latest: watch::Sender<Option<Call>>,
}

pub struct Warm {
    pub interpreter: Interpreter,
    /// What a start prints, which every call must therefore show.
    pub greeting: Captured,
    made_for: Call,
}

impl Pool {
    pub fn new(program: Program) -> Arc<Self> {
        let pool =
            Arc::new(Self { program, waiting: Mutex::default(), latest: Default::default() });
        tokio::spawn(pool.clone().renew(pool.latest.subscribe()));
        pool
    }

    /// One that was started with this call's directory and environment.
    pub fn take(&self, call: &Call) -> Option<Warm> {
        let mut waiting = lock(&self.waiting);
        let found = waiting.iter().rposition(|warm| warm.suits(call))?;
        Some(waiting.remove(found))
    }

    /// `None` if this Python can't run the driver.
    pub async fn start(&self, call: &Call) -> Result<Option<Warm>, ToolError> {
        let mut interpreter = Interpreter::start(&self.program, &DRIVER, call).await?;
        let mut greeting = self.program.capture();
        let ready = interpreter.line(&mut greeting).await.is_ok();
        Ok(ready.then(|| Warm { interpreter, greeting: greeting.finish(), made_for: call.clone() }))
    }

    /// Takes back one that has served a call.
    pub fn give_back(&self, warm: Warm) {
        self.latest.send_replace(Some(warm.made_for.clone()));
        // A later call's timeout ends the whole tree, which must then hold no earlier call's jobs.
        if warm.interpreter.run.child.tree().len() > 1 {
            return warm.interpreter.retire();
        }
        let mut waiting = lock(&self.waiting);
        if waiting.len() < MAX_WAITING {
            waiting.insert(0, warm);
        }
    }

    /// Replaces used interpreters in the background. Forks of one share its seed for `hash`, and so
    /// the order of a set; a fresh process has its own.
    async fn renew(self: Arc<Self>, mut latest: watch::Receiver<Option<Call>>) {
        loop {
            if timeout(LIFE, latest.changed()).await.is_err() {
                lock(&self.waiting).clear();
                continue;
            }
            let Some(call) = latest.borrow_and_update().clone() else { continue };
            let started = Instant::now();
            if let Ok(Ok(Some(warm))) = timeout(START_TIMEOUT, self.start(&call)).await {
                let mut waiting = lock(&self.waiting);
                waiting.retain(|older| !older.suits(&call));
                waiting.truncate(MAX_WAITING - 1);
                waiting.push(warm);
            }
            sleep(started.elapsed() * REST).await;
        }
    }
}

impl Warm {
    fn suits(&self, call: &Call) -> bool {
        self.made_for.workspace.path() == call.workspace.path() && self.made_for.env == call.env
    }
}
