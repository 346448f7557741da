//! How long to wait before the next whole scan, and before the next try. No clock in here.

use std::time::Duration;

/// Scans take at most one part in this many of the time, however large the tree.
const DUTY: u32 = 20;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub struct Pace {
    shortest: Duration,
    longest: Duration,
    current: Duration,
}

impl Pace {
    pub fn new(shortest: Duration, longest: Duration) -> Self {
        Self { shortest, longest: longest.max(shortest), current: shortest }
    }

    /// The pause after a scan that `took` so long. It doubles while scans are `needless`.
    pub fn after_scan(&mut self, took: Duration, needless: bool) -> Duration {
        self.current = if needless { (self.current * 2).min(self.longest) } else { self.shortest };
        self.current.max((took * DUTY).min(self.longest))
    }
}

/// The pause after so many failures in a row. `jitter`, from 0 to 1, keeps a fleet out of step.
pub fn retry_after(failures: u32, jitter: f32) -> Duration {
    let pause = FIRST_RETRY.saturating_mul(1 << failures.saturating_sub(1).min(16));
    pause.min(LONGEST_RETRY).mul_f32(0.5 + jitter / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn needless_scans_back_off_and_news_resets_them() {
        let mut pace = Pace::new(Duration::from_secs(2), Duration::from_secs(10));
        let pauses = [true, true, true, false].map(|idle| pace.after_scan(Duration::ZERO, idle));
        assert_eq!(pauses.map(|pause| pause.as_secs()), [4, 8, 10, 2]);
        assert_eq!(pace.after_scan(Duration::from_millis(250), false).as_secs(), 5);
    }

    #[test]
    fn retries_double_up_to_a_limit() {
        let pauses = [1, 2, 3, u32::MAX].map(|failures| retry_after(failures, 1.0).as_millis());
        assert_eq!(pauses, [500, 1000, 2000, 30_000]);
    }
}
