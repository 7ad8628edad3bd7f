# Prometheus alert rules for southd's agents and controllers.
groups:
  - name: southd
    rules:
      - alert: SouthdDown
        expr: up == 0 and on (job, instance) (last_over_time(southd_build_info[1d]) or last_over_time(southd_controller_build_info[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "southd on {{ $labels.instance }} does not answer"
          description: "Forwarding goes on, but changes, probes, DHCP and DNS wait. See its journal."
      - alert: SouthdResourceFailed
        expr: southd_resource_trouble{status="Failure"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.resource }} has failed on {{ $labels.instance }}"
          description: "`southd status` there names the cause."
      - alert: SouthdGoalStale
        expr: southd_goal_current == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} forwards by an old goal"
          description: "Its controller is away, or its files cannot be read. Run `southd doctor` there."
      - alert: SouthdCertificateExpiring
        expr: southd_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} expires within 30 days"
          description: "Issue it again with `southd-controller pki`. It needs no restart."
      - alert: SouthdBgpSessionDown
        expr: southd_bgp_session_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.resource }} has no BGP session with {{ $labels.peer }}"
          description: "`southd status` on {{ $labels.instance }} names the cause."
      - alert: SouthdConnectionDown
        expr: southd_connection_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The connection {{ $labels.connection }} of {{ $labels.resource }} is down"
          description: "`southd status` on {{ $labels.instance }} names the cause."
      - alert: SouthdNoHealthyBackend
        expr: max by (resource, endpoint) (southd_backends_healthy) == 0 and max by (resource, endpoint) (southd_backends) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.endpoint }} of {{ $labels.resource }} has no healthy back end"
          description: "`southd-controller status` says why each one fails."
      - alert: SouthdFlowTableFilling
        # One NIC may take only half of the table.
        expr: southd_flows / southd_flows_limit > 0.45
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The flow table of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: "Find the NIC with `southd counters`, or raise max-flows."
      - alert: SouthdTableFilling
        # Three quarters of a table are open to all. This names the network that has the most of one that is nearly there.
        expr: |
          topk by (instance, table) (1, southd_table_used)
          and on (instance, table) (sum by (instance, table) (southd_table_used) / on (instance, table) southd_table_capacity > 0.65)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.table }} table of {{ $labels.instance }} is filling, and {{ $labels.network }} has the most of it"
          description: "Networks will soon get no more than their guaranteed shares. Give that one a quota, or make the table larger."
      - alert: SouthdResourcesWithheld
        expr: southd_table_withheld > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} resources of {{ $labels.network }} do not fit in the {{ $labels.table }} table of {{ $labels.instance }}"
          description: "`southd status` there names them. Each keeps its last good version, or its traffic is dropped."
      - alert: SouthdTableRefusing
        expr: rate(southd_table_refusals_total{table=~"flows|connections|requests|queries|sockets|records|logs"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.network }} is refused room in the {{ $labels.table }} table of {{ $labels.instance }}"
          description: "It has used up its quota, or its share while the rest is taken. See southd_table_used for who has that."
      - alert: SouthdDroppingForLackOfRoom
        expr: rate(southd_drops_total{reason=~"FlowLimit|SearchLimit|KernelError|AclMissing|RouteMissing"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.resource }} loses packets to {{ $labels.reason }}"
          description: "No rule asks for these drops. Follow them with `southd drops` on {{ $labels.instance }}."
      - alert: SouthdSnatPortsExhausted
        expr: rate(southd_snat_exhaustions_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.nic }} has no SNAT port left for some destination"
          description: "Raise its load balancer's maxOutboundPortBlocks or outboundPortsPerBackend, or give it a public address."
      - alert: SouthdDrift
        expr: increase(southd_drift_repairs_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Something on {{ $labels.instance }} keeps undoing southd's work"
          description: "Look for a network manager, or a script that resets qdiscs or routes."
  - name: southd-controller
    rules:
      - alert: SouthdNodeAway
        expr: max by (node) (southd_controller_node_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is connected to no controller"
          description: "Run `southd doctor` there."
      - alert: SouthdNodeBehind
        expr: min by (node) (southd_controller_node_behind) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has not applied its latest goal"
          description: "See `southd status` and the journal there."
      - alert: SouthdStoreDown
        expr: southd_controller_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The controller {{ $labels.instance }} cannot write to {{ $labels.store }}"
          description: "{{ $labels.cause }}. Operators' writes are refused. Forwarding, migration and failover go on."
      - alert: SouthdChangesNotStored
        expr: southd_controller_unstored_resources > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} resources on {{ $labels.instance }} have changes that are not stored"
          description: "Mend the store before restarting the controller, or traffic pauses while it makes those moves again."
      - alert: SouthdApiErrors
        expr: rate(southd_controller_requests_total{code=~"5.."}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The controller {{ $labels.instance }} answers {{ $labels.code }}"
          description: "Its journal names the cause, which may be a full disk."
