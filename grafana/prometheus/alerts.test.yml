# Run with `promtool test rules alerts.test.yml`. Each case has one series that alerts, beside some that must not.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="foresail", instance="one"}', values: 1 0 1 1 0x5 }
      - { series: 'up{job="foresail", instance="two"}', values: 1x9 }
      - { series: 'up{job="other", instance="three"}', values: 0x9 }
    alert_rule_test:
      - { alertname: ForesailDown, eval_time: 5m, exp_alerts: [] }
      - alertname: ForesailDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: foresail, instance: one }
            exp_annotations: { summary: "one cannot be scraped." }

  - interval: 1m
    input_series:
      - { series: 'foresail_requests_total{site="a", outcome="error"}', values: 0+5x15 }
      - { series: 'foresail_requests_total{site="a", outcome="hit"}', values: 0+95x15 }
      - { series: 'foresail_requests_total{site="b", outcome="error", instance="one"}', values: 0+1x15 }
      - { series: 'foresail_requests_total{site="b", outcome="hit", instance="two"}', values: 0+99x15 }
      - { series: 'foresail_requests_total{site="b", outcome="abandoned"}', values: 0+50x15 }
    alert_rule_test:
      - { alertname: ForesailErrors, eval_time: 4m, exp_alerts: [] }
      - alertname: ForesailErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, site: a }
            exp_annotations: { summary: "Over 2% of the requests to a fail." }

  - interval: 1m
    input_series:
      - { series: 'foresail_backend_5xx_total{site="a", backend="one"}', values: 0+10x15 }
      - { series: 'foresail_backend_requests_total{site="a", backend="one"}', values: 0+100x15 }
      - { series: 'foresail_backend_5xx_total{site="a", backend="two"}', values: 0+1x15 }
      - { series: 'foresail_backend_requests_total{site="a", backend="two"}', values: 0+100x15 }
    alert_rule_test:
      - { alertname: ForesailBackend5xx, eval_time: 4m, exp_alerts: [] }
      - alertname: ForesailBackend5xx
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, site: a, backend: one }
            exp_annotations: { summary: "Backend one of a answers over 5% of its requests with a 5xx." }

  - interval: 1m
    input_series:
      - { series: 'foresail_backend_up{site="a", backend="one"}', values: 1 1 1 0x9 }
      - { series: 'foresail_backend_up{site="a", backend="two"}', values: 1 1 1 1 1 1 0 1 1 1 }
    alert_rule_test:
      - { alertname: ForesailBackendDown, eval_time: 4m, exp_alerts: [] }
      - alertname: ForesailBackendDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, site: a, backend: one }
            exp_annotations: { summary: "Backend one of a is down." }

  - interval: 1m
    input_series:
      - { series: 'foresail_visitors_turned_away_total{site="a"}', values: 0+3x15 }
      - { series: 'foresail_visitors_turned_away_total{site="b"}', values: 0 9x15 }
    alert_rule_test:
      - { alertname: ForesailOriginFull, eval_time: 8m, exp_alerts: [] }
      - alertname: ForesailOriginFull
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations: { summary: "Visitors to a find no worker free. Add workers or lengthen lifetimes." }

  - interval: 1m
    input_series:
      - { series: 'foresail_last_reload_ok{instance="one"}', values: 1 0x9 }
      - { series: 'foresail_last_reload_ok{instance="two"}', values: 1 0 0 1x7 }
    alert_rule_test:
      - { alertname: ForesailReloadRefused, eval_time: 4m, exp_alerts: [] }
      - alertname: ForesailReloadRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: one }
            exp_annotations: { summary: "one refused its new configuration. Run foresail check." }

  - interval: 1m
    input_series:
      - { series: 'foresail_observations_shed_total{instance="one"}', values: 0+50x20 }
      - { series: 'foresail_observations_shed_total{instance="two"}', values: 0 50x20 }
    alert_rule_test:
      - { alertname: ForesailLearnerBehind, eval_time: 10m, exp_alerts: [] }
      - alertname: ForesailLearnerBehind
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning, instance: one }
            exp_annotations: { summary: "one lacks the CPU to learn from all of its traffic." }

  - interval: 1m
    input_series:
      - { series: 'foresail_sitemap_problems{site="a", instance="one"}', values: 1x70 }
      - { series: 'foresail_sitemap_problems{site="a", instance="two"}', values: 1x70 }
      - { series: 'foresail_sitemap_problems{site="b", instance="one"}', values: 1x20 0x50 }
    alert_rule_test:
      - { alertname: ForesailSitemapProblem, eval_time: 50m, exp_alerts: [] }
      - alertname: ForesailSitemapProblem
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: warning, site: a }
            exp_annotations: { summary: "A sitemap of a cannot be read in full. The status page says why." }

  - interval: 1m
    input_series:
      - { series: 'foresail_unstorable_total{site="a"}', values: 0+80x70 }
      - { series: 'foresail_requests_total{site="a", outcome="uncacheable"}', values: 0+30x70 }
      - { series: 'foresail_requests_total{site="a", outcome="bypass"}', values: 0+50x70 }
      - { series: 'foresail_requests_total{site="a", outcome="hit"}', values: 0+20x70 }
      - { series: 'foresail_unstorable_total{site="b"}', values: 0+20x70 }
      - { series: 'foresail_requests_total{site="b", outcome="bypass"}', values: 0+100x70 }
      - { series: 'foresail_unstorable_total{site="warmed"}', values: 0+5x70 }
      - { series: 'foresail_requests_total{site="warmed", outcome="hit"}', values: 0+2x70 }
      - { series: 'foresail_requests_total{site="warmed", outcome="uncacheable"}', values: 0x70 }
    alert_rule_test:
      - { alertname: ForesailLittleStored, eval_time: 50m, exp_alerts: [] }
      - alertname: ForesailLittleStored
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: info, site: a }
            exp_annotations: { summary: "Most responses of a cannot be stored. The log says why." }

  - interval: 1m
    input_series:
      - { series: 'foresail_waits_total{site="a"}', values: 0+99x200 }
      - { series: 'foresail_plain_waits_total{site="a"}', values: 0+100x200 }
      - { series: 'foresail_origin_fetches_total{site="a", cause="prefetch"}', values: 0+60x200 }
      - { series: 'foresail_waits_total{site="b"}', values: 0+50x200 }
      - { series: 'foresail_plain_waits_total{site="b"}', values: 0+100x200 }
      - { series: 'foresail_origin_fetches_total{site="b", cause="prefetch"}', values: 0+60x200 }
      - { series: 'foresail_waits_total{site="c"}', values: 0+100x200 }
      - { series: 'foresail_plain_waits_total{site="c"}', values: 0+100x200 }
      - { series: 'foresail_origin_fetches_total{site="c", cause="prefetch"}', values: 0+0x200 }
      - { series: 'foresail_origin_fetches_total{site="c", cause="warm"}', values: 0+600x200 }
    alert_rule_test:
      - { alertname: ForesailNotHelping, eval_time: 2h, exp_alerts: [] }
      - alertname: ForesailNotHelping
        eval_time: 190m
        exp_alerts:
          - exp_labels: { severity: info, site: a }
            exp_annotations: { summary: "Prefetching costs a fetches, and removes under 5% of its waits." }

  - interval: 1m
    input_series:
      - { series: 'foresail_fleet_configured{instance="a"}', values: 1+0x10 }
      - { series: 'foresail_fleet_joined{instance="a"}', values: 1 1 0+0x8 }
      - { series: 'foresail_fleet_configured{instance="single"}', values: 0+0x10 }
      - { series: 'foresail_fleet_joined{instance="single"}', values: 0+0x10 }
    alert_rule_test:
      - { alertname: ForesailAlone, eval_time: 3m, exp_alerts: [] }
      - alertname: ForesailAlone
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a cannot reach Redis, so it misses the other nodes' purges." }

  - interval: 1m
    input_series:
      - { series: 'foresail_disk_capacity_bytes{instance="a"}', values: 100x15 }
      - { series: 'foresail_disk_writable{instance="a"}', values: 1 0x14 }
      - { series: 'foresail_disk_capacity_bytes{instance="diskless"}', values: 0x15 }
      - { series: 'foresail_disk_writable{instance="diskless"}', values: 0x15 }
    alert_rule_test:
      - { alertname: ForesailDiskFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: ForesailDiskFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a cannot write to its disk cache. The log says why." }

  - interval: 1m
    input_series:
      - { series: 'foresail_certificate_daysleft{host="late"}', values: 3x70 }
      - { series: 'foresail_certificate_failing{host="late"}', values: 1x70 }
      - { series: 'foresail_certificate_daysleft{host="short-lived"}', values: 3x70 }
      - { series: 'foresail_certificate_failing{host="short-lived"}', values: 0 1 0x68 }
    alert_rule_test:
      - { alertname: ForesailCertificateFailing, eval_time: 30m, exp_alerts: [] }
      - alertname: ForesailCertificateFailing
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: warning, host: late }
            exp_annotations: { summary: "The certificate for late cannot be renewed. The log says why." }
      - alertname: ForesailCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, host: late }
            exp_annotations: { summary: "late has no certificate, or one with under a week left." }
