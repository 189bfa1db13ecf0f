package bench;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.concurrent.CompletableFuture;
import org.apache.flink.api.common.JobID;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.runtime.jobgraph.JobGraph;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** Starts and stops jobs on one embedded cluster, as the lines of standard input say. */
public final class Main {
    private final MiniCluster cluster;
    private final String brokers;
    private final int parallelism;
    private JobID running;
    private CompletableFuture<Void> ended;

    private Main(String brokers, int parallelism) throws Exception {
        this.brokers = brokers;
        this.parallelism = parallelism;
        Configuration config = new Configuration();
        for (String key : new String[] {"rest.address", "rest.bind-address", "jobmanager.bind-host", "taskmanager.host"}) {
            config.setString(key, "127.0.0.1");
        }
        // The benchmark freezes this process between its jobs, which must not pass for a lost task manager.
        config.setString("heartbeat.timeout", "1 d");
        cluster = new MiniCluster(new MiniClusterConfiguration.Builder()
                .setConfiguration(config)
                .withRandomPorts()
                .setNumTaskManagers(1)
                .setNumSlotsPerTaskManager(parallelism)
                .build());
        cluster.start();
    }

    public static void main(String[] args) {
        try {
            Main main = new Main(args[0], Integer.parseInt(args[1]));
            BufferedReader commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
            for (String line; (line = commands.readLine()) != null; ) {
                String[] words = line.split("\t");
                if (words[0].equals("start") && words.length == 6) {
                    main.start(words[1], words[2], words[3], Path.of(words[4]), Path.of(words[5]));
                    System.out.println("started");
                } else if (line.equals("stop")) {
                    main.stop();
                    System.out.println("stopped");
                } else {
                    throw new IllegalArgumentException("expected start JOB TOPIC OUT TABLE STATE or stop, found " + line);
                }
            }
            main.stop();
            main.cluster.close();
            System.exit(0);
        } catch (Throwable cause) {
            fail(cause);
        }
    }

    private void start(String name, String topic, String out, Path table, Path state) throws Exception {
        StreamExecutionEnvironment env = new StreamExecutionEnvironment(settings(state));
        Topics topics = new Topics(env, brokers, topic, out);
        switch (name) {
            case "sf" -> Sf.define(topics, table);
            case "chicago" -> Chicago.define(topics, table);
            case "keys" -> Keys.define(topics);
            case "relay" -> Relay.define(topics);
            default -> throw new IllegalArgumentException("expected sf, chicago, keys or relay, found " + name);
        }
        JobGraph graph = env.getStreamGraph().getJobGraph();
        running = cluster.submitJob(graph).get().getJobID();
        ended = cluster.requestJobResult(running).thenAccept(result -> result.getSerializedThrowable().ifPresent(Main::fail));
    }

    private void stop() throws Exception {
        if (running != null) {
            cluster.cancelJob(running).get();
            ended.get();
            running = null;
        }
    }

    private Configuration settings(Path state) {
        Configuration config = new Configuration();
        config.setString("parallelism.default", Integer.toString(parallelism));
        // State as objects on the heap is the fastest store: nothing is serialized but for a checkpoint.
        config.setString("state.backend.type", "hashmap");
        config.setString("execution.checkpointing.interval", "1s");
        config.setString("execution.checkpointing.dir", state.toAbsolutePath().toUri().toString());
        // Chained operators hand records on without a copy.
        config.setString("pipeline.object-reuse", "true");
        // A type that would fall back to Kryo is an error, not a slow job.
        config.setString("pipeline.generic-types", "false");
        // In a backlog, the default 200 ms would keep many more panes open, and in every checkpoint.
        config.setString("pipeline.auto-watermark-interval", "50ms");
        // A failure must end the measurement, not hide in it.
        config.setString("restart-strategy.type", "none");
        return config;
    }

    private static void fail(Throwable cause) {
        cause.printStackTrace();
        System.exit(1);
    }
}
