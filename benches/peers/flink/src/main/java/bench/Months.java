package bench;

import java.time.LocalDate;
import java.util.Collection;
import java.util.List;
import org.apache.flink.api.common.ExecutionConfig;
import org.apache.flink.api.common.typeutils.TypeSerializer;
import org.apache.flink.streaming.api.windowing.assigners.WindowAssigner;
import org.apache.flink.streaming.api.windowing.triggers.EventTimeTrigger;
import org.apache.flink.streaming.api.windowing.triggers.Trigger;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;

/** Calendar months in UTC, for which Flink has no window of its own. */
final class Months extends WindowAssigner<Object, TimeWindow> {
    @Override
    public Collection<TimeWindow> assignWindows(Object record, long time, WindowAssignerContext context) {
        LocalDate first = LocalDate.ofEpochDay(Math.floorDiv(time, Times.DAY)).withDayOfMonth(1);
        return List.of(new TimeWindow(first.toEpochDay() * Times.DAY, first.plusMonths(1).toEpochDay() * Times.DAY));
    }

    @Override
    public Trigger<Object, TimeWindow> getDefaultTrigger() {
        return EventTimeTrigger.create();
    }

    @Override
    public TypeSerializer<TimeWindow> getWindowSerializer(ExecutionConfig config) {
        return new TimeWindow.Serializer();
    }

    @Override
    public boolean isEventTime() {
        return true;
    }
}
