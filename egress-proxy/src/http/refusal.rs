//! The proxy's own answers.

use crate::failure::{Codes, Failure};

/// A whole response, with the reason in its body and in `Proxy-Status` (RFC 9209).
pub fn render(failure: &Failure, with_body: bool) -> String {
    let Codes { status, error, .. } = failure.codes();
    let phrase = http::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason());
    let phrase = phrase.unwrap_or_default();
    let reason = match failure.rule() {
        Some(rule) => format!("refused by rule {rule}: {failure}"),
        None => failure.to_string(),
    };
    let details = quotable(&reason);
    let rest = match failure {
        Failure::UpstreamStatus(received) => &format!("; received-status={received}"),
        Failure::Unauthorized => "\r\nProxy-Authenticate: Basic realm=\"egress-proxy\"",
        _ => "",
    };
    let body = format!("egress-proxy: {reason}\n");
    format!(
        "HTTP/1.1 {status} {phrase}\r\n\
         Proxy-Status: egress-proxy; error={error}; details=\"{details}\"{rest}\r\n\
         Content-Type: text/plain; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         Cache-Control: no-store\r\n\
         Connection: close\r\n\r\n{}",
        body.len(),
        if with_body { &body } else { "" },
    )
}

/// Text that can stand between the quotes of a structured field.
fn quotable(text: &str) -> String {
    let safe = |c| match c {
        '"' => '\'',
        '\\' => '/',
        ' '..='~' => c,
        _ => '?',
    };
    text.chars().map(safe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_stays_inside_its_field() {
        let failure = Failure::Lookup(std::io::Error::other("a\"\\\r\nX: é"));
        let answer = render(&failure, false);
        assert!(
            answer.contains("details=\"looking up the destination: a'/??X: ?\"\r\n"),
            "{answer}"
        );
        assert!(answer.ends_with("close\r\n\r\n"));
    }
}
