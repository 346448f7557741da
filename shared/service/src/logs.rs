//! Logs on stderr: text for a terminal, JSON lines for a collector.

use std::io::{self, IsTerminal, Write};

use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use crate::metrics::{Counter, Metrics};
use crate::settings::{Common, LogFormat};
use crate::sink::Sink;

/// Starts logging. The caller flushes the sink before it exits.
pub(crate) fn start(common: &Common, metrics: &Metrics) -> Sink {
    let lost = metrics.add("log_lines_lost", "Log lines that were not written", Counter::default());
    let sink = Sink::new(io::stderr(), lost);
    let terminal = io::stderr().is_terminal();
    let writer = sink.clone();
    let layer = fmt::layer().with_target(false).with_writer(move || Line(writer.clone()));
    let layer = match (common.log_format, terminal) {
        (LogFormat::Text, _) | (LogFormat::Auto, true) => {
            layer.with_ansi(terminal && std::env::var_os("NO_COLOR").is_none()).boxed()
        }
        _ => layer.json().flatten_event(true).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(layer).with(common.log_filter.clone()).init();
    sink
}

/// The formatter hands over each line in one write.
struct Line(Sink);

impl Write for Line {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // The sink counts a lost line; there is nowhere else to report it.
        let _ = self.0.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
