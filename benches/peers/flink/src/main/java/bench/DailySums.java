package bench;

import java.util.HashMap;
import java.util.Map;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * Sums each day's crimes before the shuffle, like the local phase of Flink SQL's window aggregation. It needs no
 * checkpointed state, because it sends on all that it holds ahead of each barrier.
 */
final class DailySums extends AbstractStreamOperator<Crimes> implements OneInputStreamOperator<Crimes, Crimes> {
    private record Group(long time, String description, Long district) {}

    private final boolean byDescription;
    private final Map<Group, Crimes> sums = new HashMap<>();

    DailySums(boolean byDescription) {
        this.byDescription = byDescription;
    }

    @Override
    public void processElement(StreamRecord<Crimes> record) {
        Crimes crimes = record.getValue();
        long last = (Math.floorDiv(crimes.time, Times.DAY) + 1) * Times.DAY - 1;
        Group group = new Group(last, byDescription ? crimes.description : null, crimes.district);
        sums.computeIfAbsent(group, key -> Crimes.none(key.time, key.description, key.district)).add(crimes);
    }

    @Override
    public void processWatermark(Watermark watermark) throws Exception {
        sendUntil(watermark.getTimestamp());
        super.processWatermark(watermark);
    }

    @Override
    public void prepareSnapshotPreBarrier(long checkpoint) {
        sendUntil(Long.MAX_VALUE);
    }

    private void sendUntil(long time) {
        for (var held = sums.values().iterator(); held.hasNext(); ) {
            Crimes sum = held.next();
            if (sum.time <= time) {
                held.remove();
                output.collect(new StreamRecord<>(sum, sum.time));
            }
        }
    }
}
