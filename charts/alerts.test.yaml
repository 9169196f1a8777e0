# For `promtool test rules`, which dataplane/metrics/test-with-prometheus runs.
rule_files: [logboom/alerts.yaml]
tests:
  - name: pushes of each protocol count, and queries do not
    interval: 1m
    input_series:
      - {values: 0+60x20, series: 'logboom_http_requests_total{cluster_name="loki", route="/loki/api/v1/push", status="503"}'}
      - {values: 0+60x20, series: 'logboom_http_requests_total{cluster_name="otlp", route="/otlp/v1/logs", status="429"}'}
      - {values: 0+60x20, series: 'logboom_http_requests_total{cluster_name="well", route="/v1/logs", status="200"}'}
      - {values: 0+60x20, series: 'logboom_http_requests_total{cluster_name="well", route="/api/v1/query", status="503"}'}
    promql_expr_test:
      - expr: count by (alertname, cluster_name) (ALERTS{alertstate="firing", cluster_name!=""})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="LogboomPushesFailing", cluster_name="loki"}'}
          - {value: 1, labels: '{alertname="LogboomPushesFailing", cluster_name="otlp"}'}
