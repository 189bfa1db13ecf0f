package bench;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.streams.KafkaStreams;

/** Starts and stops Kafka Streams jobs as standard input tells it to, so that one JVM can be warmed and then measured. */
public final class Main {
    public static void main(String[] args) {
        try {
            serve(args[0], Integer.parseInt(args[1]));
        } catch (Exception error) {
            fail(error);
        }
    }

    private static void serve(String brokers, int parallelism) throws Exception {
        var commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        KafkaStreams running = null;
        for (String line; (line = commands.readLine()) != null; ) {
            String[] words = line.split("\t");
            if (words[0].equals("start") && words.length == 6 && running == null) {
                String job = words[1], topic = words[2], out = words[3];
                var jobs = new Jobs(topic, partitions(brokers, topic), out, parallelism);
                running = new KafkaStreams(
                        jobs.build(job, Path.of(words[4])), settings(brokers, parallelism, job, out, words[5]));
                running.setUncaughtExceptionHandler(error -> {
                    fail(error);
                    return null;
                });
                running.start();
                System.out.println("started");
            } else if (line.equals("stop") && running != null) {
                running.close();
                running = null;
                System.out.println("stopped");
            } else {
                throw new IllegalArgumentException("expected start and stop by turns, found: " + line);
            }
        }
        if (running != null) {
            running.close();
        }
    }

    private static Properties settings(String brokers, int parallelism, String job, String out, String state) {
        var settings = new Properties();
        settings.put("bootstrap.servers", brokers);
        settings.put("application.id", out + ".streams");
        settings.put("state.dir", state);
        settings.put("num.stream.threads", parallelism);
        settings.put("commit.interval.ms", 1000);
        // No task has two inputs to wait for.
        settings.put("max.task.idle.ms", -1);
        // A thread that joins a moment after the first learns of the rebalance at its next heartbeat.
        settings.put("consumer.heartbeat.interval.ms", 100);
        if (job.equals("relay")) {
            settings.put("processing.guarantee", "at_least_once");
            // Streams' default of 100 ms would be nearly all of the latency.
            settings.put("producer.linger.ms", 1);
            settings.put("producer.batch.size", 64 << 10);
            return settings;
        }
        settings.put("processing.guarantee", "exactly_once_v2");
        // Holds every pane that changes between commits, so each reaches the changelog once a commit.
        settings.put("statestore.cache.max.bytes", 64L << 20);
        // Few and large requests in both directions.
        settings.put("producer.batch.size", 512 << 10);
        settings.put("consumer.max.partition.fetch.bytes", 4 << 20);
        settings.put("consumer.max.poll.records", 10_000);
        // A partition whose buffer passes this is paused, which stalls its fetches.
        settings.put("buffered.records.per.partition", 50_000);
        // The kernel grows a socket's buffers only if they are left to it.
        settings.put("receive.buffer.bytes", -1);
        settings.put("send.buffer.bytes", -1);
        // An idle fetch from a repartition topic holds up the next fetch from the input.
        settings.put("consumer.fetch.max.wait.ms", 50);
        // A busy machine must not lose a transaction to the default of 10 s.
        settings.put("producer.transaction.timeout.ms", 60_000);
        return settings;
    }

    private static int partitions(String brokers, String topic) throws Exception {
        try (var admin = Admin.create(Map.of("bootstrap.servers", brokers))) {
            return admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions().size();
        }
    }

    private static void fail(Throwable error) {
        error.printStackTrace();
        Runtime.getRuntime().halt(1);
    }
}
