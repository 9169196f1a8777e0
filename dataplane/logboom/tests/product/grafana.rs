//! The requests of Grafana's Loki data source, Logs Drilldown and `logcli`, replayed in the forms that those send.

use std::sync::Arc;

use logboom_harness::{Cluster, Member};
use logboom_model::Timestamp;
use serde_json::{Value, json};

use crate::http::{SECOND, an_hour_ago, answer, ask, push_entries, refused};
use crate::program::serve;

const PAID: &str = r#"{"level":"info","msg":"paid","http":{"status":200},"took":"1.5s"}"#;
const DECLINED: &str = r#"{"level":"WARNING","msg":"declined","http":{"status":402},"took":"500ms"}"#;

/// A node with two services, and the two minutes that hold their lines.
struct Scene {
    _cluster: Cluster,
    node: Arc<Member>,
    start: i64,
}

impl Scene {
    async fn new() -> Self {
        let ((_cluster, node), start) = (serve("ingester: {segmentAge: 1h}").await, an_hour_ago());
        let at = |seconds| start + seconds * SECOND;
        let shop = json!([[at(0), PAID, {"trace_id": "a1"}], [at(30), DECLINED], [at(60), PAID]]);
        push_entries(&node, json!({"app": "shop", "zone": "a", "shard": "1"}), shop).await;
        let mail =
            json!([[at(10), "queued 3 letters size=2KB"], [at(70), "queued 14 letters size=9KB"], [at(120), "late"]]);
        push_entries(&node, json!({"job": "mailer", "zone": "b"}), mail).await;
        Self { _cluster, node, start }
    }

    fn at(&self, seconds: i64) -> i64 {
        self.start + seconds * SECOND
    }

    fn second(&self, seconds: i64) -> i64 {
        self.at(seconds) / SECOND
    }

    /// Asks as Grafana does, and again as a form. The two minutes apply unless `route` has other bounds.
    async fn ask(&self, route: &str, query: &str) -> Value {
        let (path, parameters) = route.split_once('?').unwrap_or((route, ""));
        let (start, end) = (self.start, Timestamp(self.at(120)));
        let request = ask(&self.node, &format!("/loki/api/v1/{path}?{parameters}&start={start}&end={end}"), query);
        let form = request.try_clone().unwrap().build().unwrap().url().query().unwrap().to_owned();
        let post = self.node.post(&format!("/loki/api/v1/{path}")).body(form);
        let [get, post] =
            [request, post.header("content-type", "application/x-www-form-urlencoded")].map(async |request| {
                let request = request.header("x-loki-response-encoding-flags", "categorize-labels");
                let mut answer =
                    answer(request.header("accept-encoding", "gzip").header("x-query-tags", "Source=test")).await;
                answer.get_mut("data").and_then(Value::as_object_mut).map(|data| data.remove("stats"));
                answer
            });
        let (get, post) = tokio::join!(get, post);
        assert_eq!(get, post, "{route}");
        get
    }

    async fn result(&self, route: &str, query: &str) -> Value {
        self.ask(route, query).await["data"]["result"].take()
    }

    /// The seconds of the entries of a log query's one stream.
    async fn seconds(&self, parameters: &str, query: &str) -> Vec<i64> {
        let entries = self.result(&format!("query_range?{parameters}"), query).await[0]["values"].take();
        let second = |entry: &Value| (entry[0].as_str().unwrap().parse::<i64>().unwrap() - self.start) / SECOND;
        entries.as_array().into_iter().flatten().map(second).collect()
    }

    /// A series whose points are given in seconds from the start.
    fn series(&self, labels: Value, points: &[(i64, f64)]) -> Value {
        let points = points.iter().map(|(seconds, value)| json!([self.second(*seconds), value.to_string()]));
        json!({"metric": labels, "values": Value::from_iter(points)})
    }

    fn sample(&self, labels: Value, value: usize) -> Value {
        json!({"metric": labels, "value": [self.second(120), value.to_string()]})
    }
}

#[tokio::test]
async fn the_data_source_checks_its_health_and_explores() {
    let scene = Scene::new().await;
    let health = scene.result("query?direction=backward&time=4000000000", "vector(1)+vector(1)").await;
    assert_eq!(health, json!([{"metric": {}, "value": [4_000_000_000_u64, "2"]}]));

    let logs =
        scene.ask("query_range?direction=backward&step=2000ms&limit=1", r#"{app="shop"} |= `` | json msg"#).await;
    let categories = json!({"structuredMetadata": {"detected_level": "info"}, "parsed": {"msg": "paid"}});
    let shop = json!({"app": "shop", "service_name": "shop", "shard": "1", "zone": "a"});
    let stream = json!({"stream": shop, "values": [[scene.at(60).to_string(), PAID, categories]]});
    assert_eq!(
        logs["data"],
        json!({"resultType": "streams", "encodingFlags": ["categorize-labels"], "result": [stream]})
    );

    let volume = r#"sum by (level, detected_level) (count_over_time({app="shop"} | json | drop __error__[60000ms]))"#;
    let info = scene.series(json!({"detected_level": "info", "level": "info"}), &[(0, 1.0), (60, 1.0)]);
    let warn = scene.series(json!({"detected_level": "warn", "level": "WARNING"}), &[(60, 1.0)]);
    assert_eq!(scene.result("query_range?step=60000ms&limit=1000", volume).await, json!([info, warn]));

    let instant = format!("query?direction=backward&limit=1000&time={}", scene.at(120));
    let count = scene.result(&instant, r#"sum(count_over_time({zone=~".+"}[21600s]))"#).await;
    assert_eq!(count, json!([scene.sample(json!({}), 6)]));

    for path in ["/prometheus/api/v1/rules", "/loki/api/v1/rules", "/api/prom/rules"] {
        refused(scene.node.get(path), 404, "no route").await;
    }
}

#[tokio::test]
async fn the_pieces_of_a_split_query_and_of_a_context_meet_exactly() {
    let (scene, shop) = (Scene::new().await, r#"{app="shop",service_name="shop",shard="1",zone="a"}"#);
    let (row, hours) = (scene.at(30), 7200 * SECOND);
    assert_eq!(scene.seconds(&format!("direction=backward&start={}&end={row}", row - hours), shop).await, [0]);
    assert_eq!(scene.seconds(&format!("direction=forward&start={row}&end={}", row + hours), shop).await, [30, 60]);
    assert_eq!(scene.seconds("direction=FORWARD&interval=45.000000&step=0.500000", shop).await, [0, 60]);

    let (count, piece) = (format!("sum(count_over_time({shop}[30s]))"), |from, to| {
        format!("query_range?step=30000ms&start={}&end={}", scene.at(from), scene.at(to))
    });
    assert_eq!(scene.result(&piece(0, 30), &count).await, json!([scene.series(json!({}), &[(0, 1.0), (30, 1.0)])]));
    assert_eq!(scene.result(&piece(60, 60), &count).await, json!([scene.series(json!({}), &[(60, 1.0)])]));
}

#[tokio::test]
async fn the_editor_and_drilldown_learn_the_same_before_and_after_a_flush() {
    let scene = Scene::new().await;
    check_discovery(&scene).await;
    check_volumes(&scene).await;
    scene.node.admin("flush").await.unwrap();
    check_discovery(&scene).await;
    check_volumes(&scene).await;
}

async fn check_discovery(scene: &Scene) {
    let (shop, mailer) = (r#"{service_name="shop"}"#, r#"{service_name="mailer"}"#);
    let listed = |data: Value| json!({"status": "success", "data": data});
    let label = |name, count| json!({"label": name, "cardinality": count});
    let field = |name, kind, count, parsers: Value| json!({"label": name, "type": kind, "cardinality": count, "parsers": parsers});
    let from_json = |name, kind, count, path: &[&str]| {
        let mut field = field(name, kind, count, json!(["json"]));
        field["jsonPath"] = path.into();
        field
    };
    let shop_fields = json!([
        field("detected_level", "string", 2, Value::Null),
        from_json("http_status", "int", 2, &["http", "status"]),
        from_json("level", "string", 2, &["level"]),
        from_json("msg", "string", 2, &["msg"]),
        from_json("took", "duration", 2, &["took"]),
        field("trace_id", "string", 1, Value::Null),
    ]);
    let mail_fields =
        json!([field("detected_level", "string", 1, Value::Null), field("size", "bytes", 1, json!(["logfmt"]))]);
    let samples = json!([[scene.second(0), 1], [scene.second(60), 1]]);
    let pattern = json!({"pattern": "queued <_> letters size=<_>", "level": "unknown", "samples": samples});
    let labels = json!([label("app", 1), label("job", 1), label("service_name", 2), label("zone", 2)]);
    for (route, query, want) in [
        ("labels", "", listed(json!(["app", "job", "service_name", "shard", "zone"]))),
        ("label/zone/values", shop, listed(json!(["a"]))),
        ("label/__stream_shard__/values", shop, listed(json!([]))),
        (r#"series?match[]={zone="b"}"#, "", listed(json!([{"job": "mailer", "service_name": "mailer", "zone": "b"}]))),
        ("detected_labels", "", json!({"detectedLabels": labels})),
        ("detected_labels", r#"{app="none"}"#, json!({"detectedLabels": []})),
        ("detected_fields", &format!("{shop} | json | logfmt"), json!({"fields": shop_fields, "limit": 1000})),
        ("detected_fields?line_limit=1&field_limit=9", mailer, json!({"fields": mail_fields, "limit": 9})),
        ("detected_fields", r#"{app="none"}"#, json!({})),
        ("detected_field/http_status/values", shop, json!({"values": ["200", "402"], "limit": 1000})),
        (
            "detected_field/msg/values?limit=5",
            &format!("{shop} != `paid`"),
            json!({"values": ["declined"], "limit": 5}),
        ),
        ("patterns?step=60s", mailer, listed(json!([pattern]))),
        ("patterns", r#"{app="none"}"#, listed(json!([]))),
        ("format_query", "SUM(rate( {a=`b`}|json[60s]))", listed(json!(r#"sum(rate({a="b"} | json [1m]))"#))),
    ] {
        assert_eq!(scene.ask(route, query).await, want, "{route} {query}");
    }
}

async fn check_volumes(scene: &Scene) {
    let (all, shop, mail) = (r#"{service_name=~".+"}"#, PAID.len() * 2 + DECLINED.len(), 51);
    let sample = |name: &str, value: &str, bytes| scene.sample(json!({name: value}), bytes);
    for (parameters, query, want) in [
        ("limit=5000", all, json!([sample("service_name", "shop", shop), sample("service_name", "mailer", mail)])),
        ("limit=1", all, json!([sample("service_name", "shop", shop)])),
        ("limit=0&targetLabels=job", all, json!([sample("job", "mailer", mail)])),
        ("targetLabels=trace_id", all, json!([])),
        (
            "aggregateBy=labels",
            r#"{zone=~".+",job=~".*"}"#,
            json!([sample("zone", "", shop + mail), sample("job", "", mail)]),
        ),
        ("aggregateBy=labels&limit=1", "{}", json!([sample("service_name", "", shop + mail)])),
    ] {
        assert_eq!(scene.result(&format!("index/volume?{parameters}"), query).await, want, "{parameters}");
    }
    let by_minute = scene.series(json!({"job": "mailer"}), &[(60, 25.0), (120, 26.0)]);
    assert_eq!(scene.result("index/volume_range?step=60", r#"{job="mailer"}"#).await, json!([by_minute]));

    let mut stats = scene.ask("index/stats", all).await;
    assert!(stats["chunks"].take().as_u64() > Some(0));
    assert_eq!(stats, json!({"streams": 2, "chunks": null, "entries": 5, "bytes": shop + mail}));
    let none = json!({"streams": 0, "chunks": 0, "entries": 0, "bytes": 0});
    assert_eq!(scene.ask("index/stats", r#"{app="none"}"#).await, none);
}

#[tokio::test]
async fn drilldown_probes_and_then_draws_a_service() {
    let scene = Scene::new().await;
    let probe = answer(scene.node.get("/loki/api/v1/drilldown-limits")).await;
    let limits = &probe["limits"];
    assert!(limits["volume_enabled"] == true && probe["pattern_ingester_enabled"] == true, "{probe}");
    assert!(limits["query_timeout"] == "1m" && limits["discover_service_name"][0] == "service", "{probe}");
    let build = answer(scene.node.get("/loki/api/v1/status/buildinfo")).await;
    assert!(
        ["version", "revision", "branch", "buildUser", "buildDate", "goVersion"]
            .iter()
            .all(|key| build[key].is_string())
    );

    let logs = r#"{service_name="shop"} | json | logfmt | drop __error__, __error_details__"#;
    let filtered = r#"{service_name="shop"} | detected_level="warn" |> `<_>"msg":"<_>` |~ "(?i)DECL" | json | logfmt | drop __error__, __error_details__ | http_status>=400"#;
    assert_eq!(scene.seconds("limit=1000", filtered).await, [30]);
    let route = format!("query_range?step=60000ms&start={0}&end={0}", scene.at(60));
    let series = |labels, value| scene.series(labels, &[(60, value)]);
    let pair = |name: &str, values: [&str; 2]| Value::from_iter(values.map(|value| series(json!({name: value}), 1.0)));
    for (query, want) in [
        (format!("sum(count_over_time({logs} [1m])) by (detected_level)"), pair("detected_level", ["info", "warn"])),
        (format!(r#"sum by (msg) (count_over_time({logs} | msg!="" [1m]))"#), pair("msg", ["declined", "paid"])),
        (
            format!(r#"avg_over_time({logs} | unwrap duration(took) | __error__="" [1m]) by ()"#),
            json!([series(json!({}), 1.0)]),
        ),
    ] {
        assert_eq!(scene.result(&route, &query).await, want, "{query}");
    }
}

#[tokio::test]
async fn patterns_of_more_lines_than_the_sample_are_scaled_to_them_all() {
    let scene = Scene::new().await;
    let line =
        |n: i64| json!([scene.at(n % 50), if n % 200 < 50 { format!("lost {n}") } else { format!("kept {n} ok") }]);
    push_entries(&scene.node, json!({"app": "busy"}), (0..20_000).map(line).collect()).await;
    let patterns = scene.ask("patterns?step=1m", r#"{app="busy"}"#).await["data"].take();
    let found = patterns
        .as_array()
        .unwrap()
        .iter()
        .map(|it| (it["pattern"].as_str().unwrap(), it["samples"][0][1].as_i64().unwrap()));
    let [("kept <_> ok", kept), ("lost <_>", lost)] = found.collect::<Vec<_>>()[..] else { panic!("{patterns}") };
    assert!((kept - 15_000).abs() < 200 && kept + lost == 20_000, "{patterns}");
}

#[tokio::test]
async fn statistics_tell_what_was_read_and_what_was_skipped() {
    let scene = Scene::new().await;
    scene.node.admin("flush").await.unwrap();
    let stats = async |query| {
        let request = ask(&scene.node, "/loki/api/v1/query_range?since=2h", query);
        answer(request).await["data"]["stats"].take()
    };
    let read = stats(r#"{app="shop"}"#).await;
    assert!(read["scan"]["blocksRead"].as_u64() > Some(0) && read["scan"]["bytesRead"].as_u64() > Some(200), "{read}");
    assert_eq!(read["querier"]["store"]["chunk"]["decompressedBytes"], read["summary"]["totalBytesProcessed"]);
    let skipped = stats(r#"{app="shop"} |= "4bf92f3577b34da6a3ce929d0e0e4736 00f067aa0ba902b7 is nowhere""#).await;
    let scan = &skipped["scan"];
    assert!(scan["blocksSkipped"].as_u64() > Some(0) && scan["bytesSkipped"].as_u64() > Some(200), "{skipped}");
    assert!(scan["blocksRead"] == 0 && scan["bytesRead"] == 0, "{skipped}");
}

#[tokio::test]
async fn mistakes_get_400_with_the_cause() {
    let (_cluster, node) = serve("").await;
    for (route, query, want) in [
        ("index/stats", "", "parameter query is missing"),
        ("index/stats", "{a=`b`} | json", "parse error at line 1, col 9"),
        ("index/volume?aggregateBy=zone", "{a=`b`}", "parameter aggregateBy"),
        ("index/volume?targetLabels=a)", "{a=`b`}", "parameter targetLabels"),
        ("index/volume_range?step=1ms", "{a=`b`}", "11000"),
        ("detected_labels", "{a", "parse error"),
        ("detected_fields", "vector(1)", "metric query"),
        ("detected_field/a/values?line_limit=0", "{a=`b`}", "parameter line_limit"),
        ("patterns?step=0", "{a=`b`}", "parameter step"),
    ] {
        refused(ask(&node, &format!("/loki/api/v1/{route}"), query), 400, want).await;
    }
    for route in ["index/stats", "index/volume", "index/volume_range", "patterns"] {
        for bounds in ["start=-99999999999999999999&end=99999999999999999999", "start=5&end=5&step=290y"] {
            let status =
                ask(&node, &format!("/loki/api/v1/{route}?{bounds}"), "{a=`b`}").send().await.unwrap().status();
            assert!(matches!(status.as_u16(), 200 | 400), "{route}?{bounds}: {status}");
        }
    }
    let response = ask(&node, "/loki/api/v1/format_query", "{a").send().await.unwrap();
    assert_eq!(response.status(), 400);
    let body: Value = serde_json::from_str(&response.text().await.unwrap()).unwrap();
    assert!(body["status"] == "invalid-query" && body["error"].as_str().unwrap().starts_with("parse error"), "{body}");
}
