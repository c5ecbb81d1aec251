groups:
  - name: foresail
    rules:
      - alert: ForesailDown
        expr: up{job="foresail"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: ForesailErrors
        expr: >-
          sum by (site) (rate(foresail_requests_total{outcome="error"}[5m]))
          / sum by (site) (rate(foresail_requests_total[5m])) > 0.02
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 2% of the requests to {{ $labels.site }} fail."

      - alert: ForesailBackend5xx
        expr: >-
          sum by (site, backend) (rate(foresail_backend_5xx_total[5m]))
          / sum by (site, backend) (rate(foresail_backend_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Backend {{ $labels.backend }} of {{ $labels.site }} answers over 5% of its requests with a 5xx."

      - alert: ForesailBackendDown
        expr: min by (site, backend) (avg_over_time(foresail_backend_up[2m])) < 0.5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Backend {{ $labels.backend }} of {{ $labels.site }} is down."

      - alert: ForesailOriginFull
        expr: sum by (site) (rate(foresail_visitors_turned_away_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Visitors to {{ $labels.site }} find no worker free. Add workers or lengthen lifetimes."

      - alert: ForesailAlone
        expr: foresail_fleet_configured - foresail_fleet_joined > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, so it misses the other nodes' purges."

      - alert: ForesailDiskFailing
        expr: foresail_disk_writable == 0 and foresail_disk_capacity_bytes > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk cache. The log says why."

      # A renewal begins with a third of the certificate's life left, so there is time to mend it.
      - alert: ForesailCertificateFailing
        expr: foresail_certificate_failing == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The certificate for {{ $labels.host }} cannot be renewed. The log says why."

      - alert: ForesailCertificateExpiring
        expr: foresail_certificate_daysleft < 7 and foresail_certificate_failing == 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.host }} has no certificate, or one with under a week left."

      - alert: ForesailReloadRefused
        expr: foresail_last_reload_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration. Run foresail check."

      - alert: ForesailLearnerBehind
        expr: rate(foresail_observations_shed_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} lacks the CPU to learn from all of its traffic."

      - alert: ForesailSitemapProblem
        expr: max by (site) (foresail_sitemap_problems) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A sitemap of {{ $labels.site }} cannot be read in full. The status page says why."

      # Warming's responses count as unstorable too, so visitors must also be missing the cache.
      - alert: ForesailLittleStored
        expr: >-
          sum by (site) (rate(foresail_unstorable_total[1h]))
          / sum by (site) (rate(foresail_requests_total[1h])) > 0.5
          and sum by (site) (rate(foresail_requests_total{outcome=~"uncacheable|bypass"}[1h]))
          / sum by (site) (rate(foresail_requests_total[1h])) > 0.5
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "Most responses of {{ $labels.site }} cannot be stored. The log says why."

      - alert: ForesailNotHelping
        expr: >-
          sum by (site) (rate(foresail_waits_total[1h]))
          / sum by (site) (rate(foresail_plain_waits_total[1h])) > 0.95
          and sum by (site) (rate(foresail_origin_fetches_total{cause="prefetch"}[1h])) > 0.1
        for: 3h
        labels: { severity: info }
        annotations:
          summary: "Prefetching costs {{ $labels.site }} fetches, and removes under 5% of its waits."
