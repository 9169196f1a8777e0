//! Keeps a web page from using its visitor's browser against a member or an agent that the visitor can reach. No I/O.
//!
//! A page of another site gives itself away by `Origin` or `Sec-Fetch-Site`. One that has pointed its own name at the
//! same address (DNS rebinding) does not, but it has no token, and its requests bear that name in `Host`.

use std::net::IpAddr;

use http::request::Parts;
use http::uri::Authority;
use http::{Method, header};

/// Nobody can register a name under these.
const PRIVATE_DOMAINS: [&str; 9] =
    ["localhost", "localdomain", "local", "internal", "svc", "lan", "home", "corp", "home.arpa"];

/// The headers by which a proxy says that it has passed a request on.
const PROXY_HEADERS: [&str; 4] = ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip"];

/// A header that is no text is empty, and so equals nothing that is allowed.
fn text<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn authority(request: &Parts) -> Option<&str> {
    text(request, "host").or_else(|| request.uri.authority().map(Authority::as_str))
}

/// Without port, brackets and final dot.
fn host(request: &Parts) -> Option<String> {
    let authority = authority(request)?;
    let parsed = authority.parse::<Authority>().ok().filter(|_| !authority.contains('@'));
    Some(
        parsed
            .as_ref()
            .map_or(authority, Authority::host)
            .trim_matches(['[', ']'])
            .trim_end_matches('.')
            .to_lowercase(),
    )
}

fn is_under(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Whether a page has sent it whose site is neither this one nor `allowed`. With `links`, one that only leads its
/// visitor here does not count.
pub fn is_from_another_site(request: &Parts, allowed: &[String], links: bool) -> bool {
    match (text(request, "origin"), text(request, "sec-fetch-site")) {
        (Some(origin), _) if allowed.iter().any(|allowed| allowed.eq_ignore_ascii_case(origin)) => false,
        // The browser's own word also holds behind a proxy that rewrites `Host`.
        (_, Some("same-origin" | "none")) => false,
        (origin, Some(_)) => origin.is_some() || !links,
        (Some(origin), None) => {
            let site = origin.split_once("://").map_or("null", |(_, site)| site);
            let mut own = [authority(request), text(request, "x-forwarded-host")].into_iter().flatten();
            !origin.contains("://") || !own.any(|own| own.eq_ignore_ascii_case(site))
        }
        (None, None) => false,
    }
}

/// The name that it was sent to, if anybody could register that name and a page could have sent it.
pub fn public_name(request: &Parts) -> Option<String> {
    // A browser sends `Origin` with every other method, so shippers may use any name.
    let may_be_a_page =
        matches!(request.method, Method::GET | Method::HEAD) || request.headers.contains_key(header::ORIGIN);
    let is_private = |host: &str| {
        !host.contains('.')
            || host.parse::<IpAddr>().is_ok()
            || PRIVATE_DOMAINS.iter().any(|domain| is_under(host, domain))
    };
    host(request).filter(|host| may_be_a_page && !is_private(host))
}

/// Whether the client has asked for this machine by a loopback name, and not through a proxy.
pub fn is_addressed_locally(request: &Parts) -> bool {
    let local = |host: String| is_under(&host, "localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    host(request).is_some_and(local) && !PROXY_HEADERS.iter().any(|name| request.headers.contains_key(*name))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "POST host=a origin=b"
    fn request(text: &str) -> Parts {
        let mut words = text.split(' ');
        let request = http::Request::builder().method(words.next().unwrap());
        let headers = words.map(|word| word.split_once('=').unwrap());
        headers.fold(request, |request, (name, value)| request.header(name, value)).body(()).unwrap().into_parts().0
    }

    #[test]
    fn another_site_is_known_by_its_origin_or_by_the_browsers_word() {
        for (text, route, open_route) in [
            ("GET host=a:1", true, true),
            ("POST host=a:1 origin=http://A:1", true, true),
            ("POST host=a:1 origin=http://a:2", false, false),
            ("POST host=null origin=null", false, false),
            ("GET host=a origin=https://grafana.test sec-fetch-site=cross-site", true, true),
            ("POST host=backend origin=https://a sec-fetch-site=same-origin", true, true),
            ("POST host=backend origin=http://a x-forwarded-host=a", true, true),
            ("POST host=a origin=http://a sec-fetch-site=cross-site", false, false),
            ("GET host=a sec-fetch-site=same-site", false, true),
            ("GET host=a sec-fetch-site=none", true, true),
        ] {
            let served = [false, true]
                .map(|links| !is_from_another_site(&request(text), &["https://grafana.test".into()], links));
            assert_eq!(served, [route, open_route], "{text}");
        }
    }

    #[test]
    fn a_name_that_anybody_could_register_is_refused_where_a_page_could_use_it() {
        for (text, served) in [
            ("GET host=127.0.0.1:3100", true),
            ("GET host=[fd00::1]:3100", true),
            ("GET host=logboom:3100", true),
            ("GET host=demo.logs.svc.cluster.local.", true),
            ("POST host=page.example.com", true),
            ("GET host=page.example.com", false),
            ("GET host=localhost.example.com", false),
            ("GET host=127.0.0.1.example.com", false),
            ("GET host=example.notlocal", false),
            ("POST host=page.example.com origin=http://page.example.com", false),
        ] {
            assert_eq!(public_name(&request(text)).is_none(), served, "{text}");
        }
    }

    #[test]
    fn a_port_forward_has_a_loopback_name_and_no_proxy() {
        for (text, local) in [
            ("GET host=localhost:8080", true),
            ("GET host=[::1]:1", true),
            ("GET host=127.0.0.1 x-forwarded-for=10.0.0.1", false),
            ("GET host=demo:3100", false),
            ("GET host=page.test@localhost", false),
            ("GET", false),
        ] {
            assert_eq!(is_addressed_locally(&request(text)), local, "{text}");
        }
    }
}
