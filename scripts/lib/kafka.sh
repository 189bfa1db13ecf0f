# shellcheck shell=bash
# Apache Kafka nodes, each both broker and KRaft controller, run straight from the jars on Maven Central. A single
# node's HOME folder is named kafka. In a cluster of three, the folders are kafka-1, kafka-2 and kafka-3.

kafka_pom=${root:?}/scripts/lib/kafka-pom.xml
# The folder's name has a hash of the POM, so that a changed list of jars is never mixed with old jars.
kafka_jars=${cache:?}/kafka-$(sha256 <"$kafka_pom" | cut -c 1-12)
kafka_java=(
  java -cp "$kafka_jars/*${CLASSPATH:+:$CLASSPATH}" -XX:+UseSerialGC -Djava.net.preferIPv4Stack=true
  "-Dlog4j2.configurationFile=$root/scripts/lib/kafka-log4j2.properties"
)

kafka_fetch() {
  local partial
  have java || die "Kafka needs Java 17 or later; on Debian: apt-get install default-jre-headless"
  [[ -d $kafka_jars ]] && return
  have mvn || die "fetching Kafka needs Maven; on Debian: apt-get install maven"
  note "fetching Kafka from Maven Central, once"
  mkdir -p "$cache"
  partial=$(mktemp -d "$kafka_jars.XXXXXX")
  if mvn --batch-mode --quiet --file "$kafka_pom" -DincludeScope=runtime -DoutputDirectory="$partial" \
    org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies </dev/null >&2; then
    # Fails only when another instance finished the same download first.
    mv -T "$partial" "$kafka_jars" 2>/dev/null || true
  fi
  rm -rf "$partial"
  [[ -d $kafka_jars ]] || die "could not fetch Kafka; Maven's message is above"
}

# Tools end before the optimising compiler would pay for itself.
kafka_tool() { "${kafka_java[@]}" -Xmx256m -XX:TieredStopAtLevel=1 -Dstreamhost.log.level=WARN "$@"; }

kafka_has_acls() { [[ -n ${STREAMHOST_ACLS:-} ]]; }

kafka_is_secured() { secured || kafka_has_acls; }

kafka_is_single_node() { [[ ${1##*/} == kafka ]]; }

kafka_node_id() { if kafka_is_single_node "$1"; then echo 1; else echo "${1##*-}"; fi; }

# kafka_node_ports HOME PORT: prints the port of each broker in the cluster.
kafka_node_ports() {
  local first=$(($2 - 2 * ($(kafka_node_id "$1") - 1)))
  if kafka_is_single_node "$1"; then echo "$2"; else seq "$first" 2 $((first + 4)); fi
}

kafka_ports() { if kafka_is_secured; then seq "$1" $(($1 + 4)); else seq "$1" $(($1 + 1)); fi; }

kafka_secured_settings() {
  local home=$1 modules=org.apache.kafka.common.security
  cat <<SETTINGS
ssl.keystore.type=PEM
ssl.keystore.location=$home/tls/keystore
ssl.truststore.type=PEM
ssl.truststore.location=$home/tls/ca.pem
listener.name.mutual.ssl.client.auth=required
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
listener.name.sasl.plain.sasl.jaas.config=$modules.plain.PlainLoginModule required user_streamhost="$(<"$home/password")";
listener.name.sasl.scram-sha-256.sasl.jaas.config=$modules.scram.ScramLoginModule required;
listener.name.sasl.scram-sha-512.sasl.jaas.config=$modules.scram.ScramLoginModule required;
SETTINGS
}

kafka_settings() {
  local home=$1 port=$2 controller=127.0.0.1:$(($2 + 1)) listeners=PLAINTEXT://127.0.0.1:$2
  local nodes=0 voters='' each
  for each in $(kafka_node_ports "$home" "$port"); do
    nodes=$((nodes + 1))
    voters+=,$nodes@127.0.0.1:$((each + 1))
  done
  if kafka_has_acls; then
    echo authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
    echo super.users=User:ANONYMOUS
  fi
  if kafka_is_secured; then
    listeners+=,TLS://127.0.0.1:$((port + 2)),MUTUAL://127.0.0.1:$((port + 3)),SASL://127.0.0.1:$((port + 4))
    kafka_secured_settings "$home"
  fi
  cat <<SETTINGS
process.roles=broker,controller
node.id=$(kafka_node_id "$home")
controller.quorum.voters=${voters#,}
controller.listener.names=CONTROLLER
listeners=$listeners,CONTROLLER://$controller
advertised.listeners=$listeners
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,TLS:SSL,MUTUAL:SSL,SASL:SASL_SSL
log.dirs=$home/data

# A misspelt topic must be an error, as it is on a well-run cluster.
auto.create.topics.enable=false
group.initial.rebalance.delay.ms=0
# Replayed records may carry times from years ago, which retention would delete at once.
log.retention.ms=-1
# The default takes a quarter of the heap.
log.cleaner.dedupe.buffer.size=16777216

# The defaults need three brokers, and make 50 partitions of each topic on first use.
offsets.topic.replication.factor=$nodes
offsets.topic.num.partitions=2
transaction.state.log.replication.factor=$nodes
transaction.state.log.min.isr=$((nodes / 2 + 1))
transaction.state.log.num.partitions=2
share.coordinator.state.topic.replication.factor=$nodes
share.coordinator.state.topic.min.isr=$((nodes / 2 + 1))
share.coordinator.state.topic.num.partitions=2
min.insync.replicas=$((nodes / 2 + 1))

${STREAMHOST_KAFKA_SETTINGS:-}
SETTINGS
}

# New data gets a new cluster id, so that clients can tell it is another cluster. A node of three reuses its peers' id.
kafka_cluster_id() {
  local known
  known=$(cat "${1%/*}"/kafka-?/data/meta.properties 2>/dev/null | sed -n 's/^cluster.id=//p' | sort -u) || true
  if [[ -n $known ]]; then
    echo "$known"
  else
    # A cluster id must not start with a dash.
    { printf s && head -c 15 /dev/urandom; } | base64 | tr '+/' '-_' | tr -d =
  fi
}

kafka_launch() {
  local home=$1 port=$2 cluster_id bits users=() memory=(-Xms128m -Xmx512m)
  kafka_fetch
  if ! kafka_is_single_node "$home"; then
    ! kafka_is_secured || die "three brokers cannot be secured; unset STREAMHOST_SECURED and STREAMHOST_ACLS"
    # Smaller heaps, so that three brokers fit on a small machine.
    memory=(-Xms64m -Xmx384m -XX:TieredStopAtLevel=1)
  fi
  if [[ -n ${STREAMHOST_KAFKA_HEAP:-} ]]; then read -ra memory <<<"$STREAMHOST_KAFKA_HEAP"; fi
  if kafka_is_secured; then
    make_certificates "$home"
    (umask 077 && cat "$home/tls/server.key" "$home/tls/server.pem" >"$home/tls/keystore")
    [[ -s $home/password ]] || new_password "$home/password"
    for bits in 256 512; do users+=(--add-scram "SCRAM-SHA-$bits=[name=streamhost,password=$(<"$home/password")]"); done
  fi
  (umask 077 && kafka_settings "$home" "$port" >"$home/server.properties")
  if [[ ! -e $home/data/meta.properties ]]; then
    cluster_id=$(kafka_cluster_id "$home")
    kafka_tool kafka.tools.StorageTool format --cluster-id "$cluster_id" --config "$home/server.properties" \
      "${users[@]}" >>"$home/log" 2>&1 || daemon_fail "$home" "could not format its storage"
  fi
  daemon_launch "$home" "${kafka_java[@]}" "${memory[@]}" -Dstreamhost.log.level=INFO \
    kafka.Kafka "$home/server.properties"
}

# The port opens well before the broker serves. An ApiVersions request finds out without starting another JVM.
kafka_is_ready() (
  exec 2>/dev/null
  exec 3<>"/dev/tcp/127.0.0.1/$1" || exit
  printf '\x00\x00\x00\x0a\x00\x12\x00\x00\x00\x00\x00\x01\x00\x00' >&3
  (($(timeout 2 head -c 8 <&3 | wc -c) == 8))
)

kafka_stop() { daemon_stop "$1" TERM; }

kafka_export() { echo "export KAFKA_BROKERS=$(kafka_node_ports "$1" "$2" | sed 's/^/127.0.0.1:/' | paste -s -d ,)"; }
