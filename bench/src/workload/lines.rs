//! Log lines of four common formats, with the repetition and the randomness of a web shop's.

use fastrand::Rng;
use jiff::Timestamp;

/// In about 7% of all lines.
pub const PHRASE: &str = "retrying upstream";
/// Matches half of the lines that hold its literal, which are about one in 50,000.
pub const REGEX: &str = "deadlock detected on shard [0-9]+ after [0-9]+ms";

const METHODS: &[&str] = &["GET", "POST", "PUT", "DELETE", "PATCH"];
const RESOURCES: &[&str] =
    &["products", "carts", "orders", "users", "search", "payments", "reviews", "shipments", "coupons", "sessions"];
const MODULES: &[&str] = &["handler", "client", "store", "cache", "queue", "auth", "pool", "codec"];
const UPSTREAMS: &[&str] = &["postgres", "redis", "kafka", "inventory", "pricing", "ledger", "mailer"];
const AGENTS: &[&str] = &[
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/131.0.0.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E148",
    "okhttp/4.12.0",
    "Mozilla/5.0 (X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0",
    "kube-probe/1.31",
    "curl/8.5.0",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    Nginx,
    Logfmt,
    Text,
}

impl Format {
    /// About how long a line is.
    pub fn typical_bytes(self) -> usize {
        match self {
            Self::Json => 246,
            Self::Nginx => 175,
            Self::Logfmt => 131,
            Self::Text => 91,
        }
    }
}

/// A seeded source of lines.
pub struct Author {
    pub random: Rng,
    /// Used in place of the next random trace id.
    pub next_trace_id: Option<String>,
}

impl Author {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), next_trace_id: None }
    }

    /// A line of any format. About half of the bytes are JSON.
    pub fn any_line(&mut self, time: Timestamp) -> String {
        use Format::*;
        let format = [Json, Json, Nginx, Logfmt, Text, Text][self.random.usize(..6)];
        self.line(format, time)
    }

    pub fn line(&mut self, format: Format, time: Timestamp) -> String {
        match format {
            Format::Json => self.json(time),
            Format::Nginx => self.nginx(time),
            Format::Logfmt => self.logfmt(time),
            Format::Text => self.text(time),
        }
    }

    pub fn trace_id(&mut self) -> String {
        self.next_trace_id.take().unwrap_or_else(|| format!("{:032x}", self.random.u128(..)))
    }

    fn json(&mut self, time: Timestamp) -> String {
        let (level, message) = self.event();
        let (method, path, status) = self.request();
        let (duration, user, trace_id, caller) = (self.millis(), self.skewed(50_000), self.trace_id(), self.caller());
        format!(
            "{{\"time\":\"{time:.3}\",\"level\":\"{level}\",\"message\":\"{message}\",\"method\":\"{method}\",\
             \"path\":\"{path}\",\"status\":{status},\"duration\":{duration:.1},\"user\":\"u{user}\",\
             \"trace_id\":\"{trace_id}\",\"caller\":\"{caller}\"}}"
        )
    }

    fn nginx(&mut self, time: Timestamp) -> String {
        let [_, a, b, c] = (self.skewed(20_000) as u32).wrapping_mul(2_654_435_761).to_be_bytes();
        let (method, path, status) = self.request();
        let (size, agent, seconds) = (120 + self.skewed(40_000), self.pick(AGENTS), self.millis() / 1000.0);
        let time = time.strftime("%d/%b/%Y:%H:%M:%S +0000");
        format!(
            "10.{a}.{b}.{c} - - [{time}] \"{method} {path} HTTP/1.1\" {status} {size} \"-\" \"{agent}\" {seconds:.3}"
        )
    }

    fn logfmt(&mut self, time: Timestamp) -> String {
        let (level, message) = self.event();
        let (caller, duration, queue) = (self.caller(), self.millis(), self.pick(RESOURCES));
        let job = self.random.u32(..);
        format!(
            "ts={time:.6} level={level} caller={caller} msg=\"{message}\" queue={queue} took={duration:.2}ms job={job:08x}"
        )
    }

    fn text(&mut self, time: Timestamp) -> String {
        let (level, message) = self.event();
        let (thread, module) = (self.random.u8(1..=16), self.pick(MODULES));
        let time = time.strftime("%Y-%m-%d %H:%M:%S%.3f");
        format!("{time} {:5} [worker-{thread}] com.example.depot.{module} - {message}", level.to_ascii_uppercase())
    }

    /// A level and a message.
    fn event(&mut self) -> (&'static str, String) {
        let (upstream, resource) = (self.pick(UPSTREAMS), self.pick(RESOURCES));
        let (small, large) = (1 + self.skewed(9), self.skewed(100_000));
        match self.random.u32(..100_000) {
            0 => ("error", format!("deadlock detected on shard {small} after {large}ms")),
            1 => ("error", format!("deadlock detected on shard {small} and resolved")),
            2..1_000 => ("error", format!("connection to {upstream} reset by peer")),
            1_000..9_400 => ("warn", format!("{PHRASE} {upstream}, attempt {small}")),
            9_400..12_000 => ("warn", format!("slow query on {resource} read {large} rows")),
            12_000..24_000 => ("debug", format!("cache miss for {resource}:{large}")),
            24_000..32_000 => ("info", format!("published {small} events to {resource}")),
            32_000..38_000 => ("info", format!("committed offset {large} of partition {small}")),
            38_000..44_000 => ("debug", format!("acquired a connection to {upstream}")),
            44_000..50_000 => ("info", "token validated".to_owned()),
            _ => ("info", "request completed".to_owned()),
        }
    }

    /// A method, a path and a status.
    fn request(&mut self) -> (&'static str, String, u16) {
        let resource = self.pick(RESOURCES);
        let path = match self.random.u8(..4) {
            0 => format!("/api/v1/{resource}"),
            1 => format!("/api/v1/{resource}?page={}", 1 + self.skewed(40)),
            _ => format!("/api/v1/{resource}/{}", self.skewed(1_000_000)),
        };
        let status = match self.random.u8(..100) {
            0 => 500,
            1 => 503,
            2..4 => 401,
            4..8 => 404,
            8..12 => 304,
            12..20 => 201,
            _ => 200,
        };
        (self.pick(METHODS), path, status)
    }

    fn caller(&mut self) -> String {
        format!("{}.go:{}", self.pick(MODULES), 31 + 47 * self.skewed(8))
    }

    /// Mostly a few, with a long tail.
    fn millis(&mut self) -> f64 {
        (self.random.f64() * 3.0 + self.random.f64() * 4.0).exp()
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.skewed(choices.len())]
    }

    /// Below `bound`, and more often small.
    fn skewed(&mut self, bound: usize) -> usize {
        (self.random.f64().powi(3) * bound as f64) as usize
    }
}
