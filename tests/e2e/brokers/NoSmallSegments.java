import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** A broker's policy that refuses small segments, as managed services do. */
public class NoSmallSegments implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata topic) {
        String bytes = topic.configs().get("segment.bytes");
        if (bytes != null && Long.parseLong(bytes) < 52_428_800) {
            throw new PolicyViolationException("segments here have at least 50 MiB");
        }
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
